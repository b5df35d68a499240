package cardcopy

import (
	"bytes"
	"crypto/cipher"
	"crypto/des"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
)

const (
	passwordSize = family.PACKOffset - family.PasswordOffset
	tagKeySize   = (family.KeyEnd - family.KeyPage) * family.PageSize
)

// tag is a tag with pages of four bytes, and what it showed.
type tag struct {
	*Copier
	memory  []byte // up to the first page that it refused
	secrets []byte // its last pages, if it took the password or key
}

func pageSpan(page int) family.Span {
	return family.Span{Part: family.Memory, Address: page * family.PageSize, Length: family.PageSize}
}

// takesCode reports whether the codes given could be a tag's password or key.
func (c *Copier) takesCode(kind *family.Tag) bool {
	return len(c.Codes) == 1 && c.Codes[0].Name == "" &&
		(kind.Config != 0 && len(c.Codes[0].Value) == passwordSize || kind.HasKey() && len(c.Codes[0].Value) == tagKeySize)
}

var errTagCode = fmt.Errorf("a tag takes one --code: the password of an NTAG or Ultralight EV1, of %d bytes, or the key of an Ultralight C, of %d", passwordSize, tagKeySize)

func (t *tag) authenticate() error {
	switch {
	case len(t.Codes) == 0:
		return nil
	case !slices.ContainsFunc(family.Tags[:], t.takesCode):
		return errTagCode
	case !t.Frames:
		return errors.New("this reader has no way to send a tag's password or key; leave out --code")
	case len(t.Codes[0].Value) == tagKeySize:
		return t.proveKey(t.Codes[0].Value)
	}
	pack, err := t.frame(family.FramePassword, t.Codes[0].Value, 2)
	if err == nil {
		t.secrets = slices.Concat(t.Codes[0].Value, pack, []byte{0, 0})
	}
	return err
}

// frame sends a step of an authentication, and returns n bytes of the answer.
func (t *tag) frame(code byte, data []byte, n int) ([]byte, error) {
	answer, status, err := t.exchange(append([]byte{family.Class, 0, 0, 0, byte(1 + len(data)), code}, data...))
	if err == nil && (status != family.OK || len(answer) < n) {
		err = errors.New("the tag does not take the password or key")
	}
	return answer[:min(n, len(answer))], err
}

// proveKey answers an Ultralight C's challenge. The tag's own proof is not checked: it protects nothing here.
func (t *tag) proveKey(key []byte) error {
	block, err := des.NewTripleDESCipher(slices.Concat(key, key[:des.BlockSize]))
	if err != nil {
		return err
	}
	challenge, err := t.frame(family.FrameAuthenticate, []byte{0}, 1+des.BlockSize)
	if err != nil {
		return err
	}
	ours, theirs := make([]byte, des.BlockSize), make([]byte, des.BlockSize)
	_, _ = rand.Read(ours) // it never fails
	block.Decrypt(theirs, challenge[1:])
	response := slices.Concat(ours, theirs[1:], theirs[:1])
	cipher.NewCBCEncrypter(block, challenge[1:]).CryptBlocks(response, response)
	if _, err = t.frame(family.FrameMore, response, 1+des.BlockSize); err == nil {
		t.secrets = family.CipherKey(key)[:tagKeySize] // the pages hold each half backwards
	}
	return err
}

// shows reads four pages, and returns nil if the tag refuses twice. A refusal halts a tag and ends its
// authentication, and not every reader selects it again by itself.
func (t *tag) shows(page int) ([]byte, error) {
	for range 2 {
		data, status, err := t.exchange(readCommand(page, family.BlockSize))
		if err != nil {
			return nil, err
		} else if status == family.OK && len(data) >= family.BlockSize {
			return data[:family.BlockSize], nil
		}
		if _, status, err = t.exchange(readCommand(0, family.BlockSize)); err == nil && status != family.OK && t.Reselect != nil {
			err = t.Reselect()
		}
		if err == nil {
			err = t.authenticate()
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// openTag reads until the tag refuses. All of these tags have one ATR, and only that tells their size.
func (c *Copier) openTag() (*tag, error) {
	t := &tag{Copier: c}
	if err := t.authenticate(); err != nil {
		return nil, err
	}
	const perRead = family.BlockSize / family.PageSize
	end := 0 // a read may roll over, so only its first page is sure to exist
	for page, step := 0, perRead; page < family.MaxBlocks; page += step {
		data, err := t.shows(page)
		if err != nil {
			return nil, err
		} else if data != nil {
			t.memory, end = append(t.memory[:page*family.PageSize], data...), page+1
		} else if page == 0 {
			return nil, errors.New("the tag shows no page; it may want its password, which goes with --code")
		} else if step == 1 {
			break
		} else {
			page, step = end-1, 1
		}
	}
	t.memory = t.memory[:end*family.PageSize]
	return t, nil
}

func (t *tag) pages() int { return len(t.memory) / family.PageSize }

// is reports whether the pages are those of a type, and whether they are all that it can show.
func (t *tag) is(chip *family.Chip) (may, whole bool) {
	kind, memory := chip.Tag, chip.New().Parts[family.Memory]
	copy(memory, t.memory)
	if t.pages() == kind.Readable {
		secrets := t.memory[(kind.Config+2)*family.PageSize:]
		return kind.Config == 0 || bytes.Equal(secrets[:passwordSize], make([]byte, passwordSize)), true
	}
	// The rest must be protected; and what shows of the configuration must say so.
	if kind.Config != 0 {
		memory[kind.Config*family.PageSize+family.TagAccessOffset] |= family.ProtectsReads
	}
	_, limit := kind.Protection(memory)
	showsLimit := kind.Config != 0 && t.pages() > kind.Config || kind.HasKey() && t.pages() > family.KeyPage-2
	return t.pages() < kind.Readable && t.secrets == nil && (kind.Config != 0 || kind.HasKey()) && (!showsLimit || limit == t.pages()), false
}

// likely returns the tag's type, or nil. An NTAG's capability container tells it even where a password
// hides the tag's end.
func (t *tag) likely() *family.Chip {
	var bySize, byContainer *family.Chip
	for _, chip := range family.Chips() {
		if chip.Family != family.Ultralight {
			continue
		}
		const sizeAt = family.OTPPage*family.PageSize + 2
		switch may, whole := t.is(chip); {
		case may && whole:
			bySize = chip
		case may && chip.Tag.NTAG && len(t.memory) > sizeAt && bytes.Equal(t.memory[sizeAt-2:sizeAt+1], chip.New().Parts[family.Memory][sizeAt-2:sizeAt+1]):
			byContainer = chip
		}
	}
	if byContainer != nil {
		return byContainer
	}
	return bySize
}

func (c *Copier) identifyTag() (*family.Chip, error) {
	t, err := c.openTag()
	if err != nil {
		return nil, err
	}
	if chip := t.likely(); chip != nil {
		if _, whole := t.is(chip); !whole {
			c.Note(fmt.Sprintf("the tag shows only %d pages, so type %s is a guess from its capability container; --type names another", t.pages(), chip.Name))
		}
		return chip, nil
	}
	return nil, fmt.Errorf("the tag shows %d pages: a password hides the rest, or goifd lacks its type (an NTAG203 has 42); "+
		"name the type with --type, or copy the first 16 pages with --type ultralight", t.pages())
}

// readTag returns what is known of the tag as a type.
func (c *Copier) readTag(chip *family.Chip) (*tag, *family.Image, error) {
	t, err := c.openTag()
	if err != nil {
		return nil, nil, err
	}
	may, _ := t.is(chip)
	switch likely, plain := t.likely(), chip.Tag == family.Tags[0]; {
	case plain && t.pages() > chip.Tag.Pages: // every tag starts as the plain one does
		c.Note(fmt.Sprintf("the tag has more than the %d pages of an Ultralight, and only those are copied", chip.Tag.Pages))
		t.memory = t.memory[:chip.Size(family.Memory)]
	case likely != nil && likely != chip && t.pages() > likely.Tag.UserEnd(): // it showed what follows the user's pages
		return nil, nil, wrongType(chip, "of type "+likely.Name)
	case !may:
		return nil, nil, fmt.Errorf("the tag shows %d pages, so it is not of type %s", t.pages(), chip.Name)
	}
	image := chip.Unknown()
	for at := 0; at < len(t.memory); at += family.BlockSize {
		again, err := c.send(readCommand(at/family.PageSize, family.BlockSize), family.BlockSize)
		if err != nil {
			return nil, nil, err
		}
		for s := range min(family.BlockSize, len(t.memory)-at) / family.PageSize {
			if page := at/family.PageSize + s; !chip.Tag.Hides(page) {
				image.Set(family.Memory, page*family.PageSize, again[s*family.PageSize:][:family.PageSize])
			}
		}
		c.Progress("reading", min(at+family.BlockSize, len(t.memory)), len(t.memory))
	}
	image.SetKnown(mirrorOf(image), false)
	for at, b := range t.memory {
		if image.Known(one(family.Memory, at)) && image.Parts[family.Memory][at] != b {
			return nil, nil, errUnsteady
		}
	}
	image.Set(family.Memory, chip.Size(family.Memory)-len(t.secrets), t.secrets)
	return t, image, nil
}

// mirrorOf returns where an NTAG shows its UID or its counter, as text, in place of what it holds.
func mirrorOf(image *family.Image) family.Span {
	kind := image.Chip.Tag
	config := image.Bytes(pageSpan(kind.Config))
	mode := config[family.MirrorOffset]
	s := family.Span{Address: int(config[family.MirrorPageOffset])*family.PageSize + int(mode>>4&3), Length: [...]int{0, 14, 6, 21}[mode>>6]}
	if s.Length = min(s.Length, kind.UserEnd()*family.PageSize-s.Address); !kind.NTAG || config[family.MirrorPageOffset] <= family.OTPPage || s.Length < 0 {
		return family.Span{}
	}
	return s
}

func (c *Copier) dumpUltralight(chip *family.Chip) (*family.Image, error) {
	_, image, err := c.readTag(chip)
	if err == nil {
		clear(image.Bytes(mirrorOf(image)))
	}
	return image, err
}

// writingOrder lists the pages so that none closes a later one: data, one-time bits, secrets, locks,
// and last the page that switches protection on.
func writingOrder(want *family.Image) (pages []int) {
	kind := want.Chip.Tag
	for page := family.OTPPage + 1; page < kind.UserEnd(); page++ {
		pages = append(pages, page)
	}
	pages = append(pages, family.OTPPage, family.LockPage)
	switch auth0 := family.KeyPage - 2; {
	case kind.HasKey():
		pages = append(pages, family.KeyPage, family.KeyPage+1, family.KeyPage+2, family.KeyPage+3, auth0+1)
		if kind.Locked(want.Parts[family.Memory], auth0) {
			return append(pages, auth0, kind.DynamicLocks)
		}
		return append(pages, kind.DynamicLocks, auth0)
	case kind.DynamicLocks != 0:
		pages = append(pages, kind.DynamicLocks)
	}
	if kind.Config != 0 {
		pages = append(pages, kind.Config+2, kind.Config+3, kind.Config+1, kind.Config)
	}
	return pages
}

// tagPlan works out a restore on a model of the tag, which each step that it adds changes.
type tagPlan struct {
	plan
	*tag
	want, model  *family.Image
	configLocked bool         // as it was when the tag got power
	smaller      *family.Chip // a type that ends where the tag stops showing pages, if that is not the file's
}

func (c *Copier) restoreUltralight(want *family.Image) error {
	t, card, err := c.readTag(want.Chip)
	if err != nil {
		return unwritten(err)
	}
	kind := want.Chip.Tag
	p := &tagPlan{tag: t, want: want, model: card}
	p.configLocked = kind.Config != 0 && card.Bytes(pageSpan(kind.Config + 1))[0]&family.LocksConfig != 0
	for _, chip := range family.Chips() {
		if chip.Tag != nil && chip.Tag.Pages < kind.Pages {
			if may, whole := t.is(chip); may && whole {
				p.smaller = chip
			}
		}
	}
	before, _ := kind.Protection(card.Parts[family.Memory])
	for _, page := range writingOrder(want) {
		if err := p.planPage(page); err != nil {
			return unwritten(err)
		}
	}
	if first, _ := kind.Protection(card.Parts[family.Memory]); first < before {
		if card.Known(pageSpan(kind.Pages - 2)) {
			p.risk("protect the pages from %d on with the file's password or key", first)
		} else {
			p.risk("protect the pages from %d on with the password or key that the tag has now, as the file gives none", first)
		}
	}
	return c.run(&p.plan)
}

// limits returns the first page that cannot be written at this step, and the first that cannot be read.
func (p *tagPlan) limits() (write, read int) {
	kind := p.want.Chip.Tag
	if p.secrets != nil {
		return kind.Pages, kind.Readable
	}
	write, read = kind.Protection(p.model.Parts[family.Memory])
	if p.pages() < kind.Readable {
		return min(write, p.pages()), min(read, p.pages())
	}
	return write, read
}

func (p *tagPlan) planPage(page int) error {
	kind, s, memory := p.want.Chip.Tag, pageSpan(page), p.model.Parts[family.Memory]
	changed := s
	if page == family.LockPage {
		changed.Address = family.LockBytes
	}
	zone := p.want.Chip.ZoneAt(s.Part, changed.Address)
	changed.Length = min(s.End(), zone.End()) - changed.Address
	value, differs, whole := merged(p.want, p.model, changed)
	if !differs {
		return nil
	}
	data := make([]byte, family.PageSize) // what a tag ignores is sent as zeros
	copy(data[changed.Address-s.Address:], value)
	result := kind.Written(memory, page, data)
	closed, _ := p.limits()
	switch {
	case page >= closed:
		return fmt.Errorf("the tag ends before page %d, or protects it; its password goes with --code", page)
	case !whole, zone.Kind == family.Secret && !p.want.Known(zone.Span):
		return fmt.Errorf("page %d is known only in part, from the file and the tag together", page)
	case zone.Kind == family.OneWay && clears(p.model.Bytes(changed), value):
		return fmt.Errorf("the card has %s set that the file has not, and they cannot be cleared", zone.Name)
	case kind.Locked(memory, page), p.configLocked && page >= kind.Config && !kind.Hides(page), !bytes.HasPrefix(result[changed.Address-s.Address:], value):
		return fmt.Errorf("the card's lock bits forbid changing page %d", page)
	case zone.Kind == family.OneWay, zone.Kind == family.Secret:
		p.risk("set the %s", zone.Name)
	case page == kind.Config+1 && kind.Config != 0 && data[0]&family.LocksConfig != 0:
		p.risk("lock the configuration")
	case page >= kind.UserEnd():
		p.risk("change the %s", zone.Name)
	case p.smaller != nil && page >= p.smaller.Tag.UserEnd():
		p.risk("overwrite the configuration if the tag is of type %s, which has as many pages as this one shows", p.smaller.Name)
	}
	p.model.Set(s.Part, changed.Address, value)
	p.command(p.Copier, writeCommand(page, data))
	if _, hidden := p.limits(); page < hidden && !kind.Hides(page) {
		mirror := mirrorOf(p.model)
		p.add(func() error { // now, since a later step may hide the page
			got, err := p.send(readCommand(page, family.BlockSize), family.PageSize)
			for at := changed.Address; at < changed.End() && err == nil; at++ {
				if got[at-s.Address] != data[at-s.Address] && !mirror.Holds(s.Part, at) {
					err = mismatch(s.Part, at)
				}
			}
			return err
		})
	}
	return nil
}

// clears reports whether a bit that is set in old is not in next.
func clears(old, next []byte) bool {
	for i, b := range old {
		if b&^next[i] != 0 {
			return true
		}
	}
	return false
}
