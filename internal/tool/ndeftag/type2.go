package ndeftag

import (
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
	"goifd/internal/card/ndef"
)

// The capability container of a Type 2 tag, and the data area that follows it.
const (
	containerAt = family.OTPPage * family.PageSize
	dataAt      = containerAt + family.PageSize
	magic       = 0xE1
	version1    = 0x10
	sizeUnit    = 8
	longestTail = 5 // pages of lock bits and configuration, with which a tag may end

	// lockControlC tells a phone where an Ultralight C has its dynamic lock bits, of 16 bytes each.
	lockControlC = "\x01\x03\xA0\x10\x44"
)

// type2 is an Ultralight or NTAG.
type type2 struct {
	*link
	memory
	image *family.Image // what a write found of its locks and configuration
}

func newType2(l *link) *type2 {
	t := &type2{link: l}
	fetch := func(block int) []byte { return t.readPages(block * family.BlockSize / family.PageSize) }
	t.memory = memory{unit: family.PageSize, fetch: fetch, writer: t.writePage, blocks: map[int][]byte{}}
	return t
}

func (t *type2) readPages(page int) []byte {
	data := t.readBlock(page)
	if data == nil {
		t.fail(fmt.Errorf("the tag does not show page %d: it has left the reader, wants its password, or is smaller than it claims", page))
	}
	return data
}

func (t *type2) container() [family.PageSize]byte {
	return [family.PageSize]byte(t.bytesAt(containerAt))
}

// area returns the data area that the container announces, up to a page.
func (t *type2) area(endPage int) (area ndef.Area, readOnly bool, err error) {
	cc := t.container()
	switch {
	case cc == [family.PageSize]byte{}:
		err = errBlank
	case cc[0] != magic:
		err = fmt.Errorf("the tag is not formatted for NDEF, and cannot be: its one-time bits are in use (% X)", cc)
	case cc[1]>>4 != version1>>4:
		err = fmt.Errorf("the tag follows version %d.%d of the Type 2 mapping, which goifd does not know", cc[1]>>4, cc[1]&0x0F)
	case cc[3]>>4 != 0:
		err = errors.New("the tag's NDEF message is marked as not for everyone to read")
	}
	end := min(dataAt+sizeUnit*int(cc[2]), endPage*family.PageSize)
	return ndef.Area{Addresses: span(dataAt, end), At: t.at, Type2: true}, cc[3]&0x0F != 0, err
}

func (t *type2) read() (Content, error) {
	area, readOnly, err := t.area(family.MaxBlocks)
	if err != nil {
		return Content{}, err
	}
	last := 0
	area.At = func(address int) byte {
		last = max(last, address)
		return t.at(address)
	}
	content, err := t.content("type2", area, readOnly)
	t.readPages(last / family.PageSize) // a read that only runs into hidden pages shows the first ones in their place
	return content, err
}

func (t *type2) plan(message []byte) (*plan, error) {
	area, readOnly, err := t.area(family.MaxBlocks)
	blank := errors.Is(err, errBlank)
	if err != nil && !blank {
		return nil, err
	} else if readOnly {
		return nil, errReadOnly
	}
	// The container may claim too much, and lock bits and the password lie right behind the user's pages.
	endPage, err := t.survey(blank, (dataAt+len(area.Addresses))/family.PageSize)
	if err != nil {
		return nil, err
	}
	if blank {
		t.format()
	}
	area, _, _ = t.area(endPage)
	return t.store(area, message)
}

// survey finds the tag's type, and returns the page after the user's last.
func (t *type2) survey(blank bool, claimed int) (int, error) {
	copier := *t.Copier
	copier.Card, copier.Note, copier.Progress = t.link, func(string) {}, func(string, int, int) {}
	chip, err := copier.Identify()
	if err == nil {
		if t.image, err = copier.Dump(chip); err != nil {
			return 0, err
		}
		return chip.Tag.UserEnd(), nil
	}
	// Of a type that goifd lacks, the container is believed if the tag has a page for lock bits behind it.
	claimed = min(claimed, family.Tags[len(family.Tags)-1].UserEnd())
	if blank || t.readBlock(claimed) == nil {
		return 0, errors.New("the tag's size cannot be told: a password hides a part of it, or goifd lacks its type")
	}
	return claimed, nil
}

// format plans an empty message, and then the container.
func (t *type2) format() {
	chip := t.image.Chip
	size := chip.Tag.UserEnd()*family.PageSize - dataAt
	cc, start := []byte{magic, version1, byte(size / sizeUnit), 0}, []byte(ndef.EmptyArea)
	if factory := chip.New().Parts[family.Memory]; factory[containerAt] == magic {
		cc, start = factory[containerAt:dataAt], factory[dataAt:][:slices.Index(factory[dataAt:], ndef.Terminator)+1]
	} else if chip.Tag.HasKey() {
		start = []byte(lockControlC + ndef.EmptyArea)
	}
	t.risk(fmt.Sprintf("format the tag (%s, %d bytes) for NDEF, which sets its one-time bits", chip.Name, size))
	if t.holdsData(span(dataAt, dataAt+size)) {
		t.risk(riskForeign)
	}
	t.putAt(dataAt, start)
	t.putAt(containerAt, cc)
}

func (t *type2) writePage(page int, data []byte) (func() error, error) {
	return func() error {
		if status := t.update(family.Class, page, data); status != family.OK {
			return fmt.Errorf("the tag did not take page %d (%v)", page, status)
		}
		return nil
	}, t.forbids(page)
}

func (t *type2) shows(page int) bool {
	return t.image.Known(family.Span{Address: page * family.PageSize, Length: family.PageSize})
}

func (t *type2) forbids(page int) error {
	locked := family.LocksOf(t.bytesAt(0)).Holds(page)
	if t.image != nil {
		kind, memory := t.image.Chip.Tag, t.image.Parts[family.Memory]
		shown := kind.Pages
		for shown > 0 && !t.shows(shown-1) {
			shown--
		}
		switch protected, _ := kind.Protection(memory); {
		case page >= protected:
			return fmt.Errorf("a password or key protects the tag from page %d on", protected)
		case page >= shown, shown < kind.UserEnd() && page >= max(shown-longestTail, family.Tags[0].Pages):
			return fmt.Errorf("the tag shows only %d pages: a password hides the rest, or it is smaller than it claims", shown)
		case !t.shows(page):
			return fmt.Errorf("the tag mirrors its UID or counter in page %d, over the message", page)
		}
		locked = kind.Locked(memory, page)
	}
	if locked {
		return fmt.Errorf("the tag's lock bits make page %d read-only", page)
	}
	return nil
}
