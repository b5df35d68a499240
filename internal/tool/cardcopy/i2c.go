package cardcopy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"goifd/internal/card/family"
)

// An I2C chip tells neither its size nor whether its addresses have one byte or two, and answers under
// the wrong type as readily as under the right one. With the wrong width, reads that overlap disagree;
// past its end, a chip repeats itself. Where reading cannot tell, as on a blank chip, a probe changes
// one byte and puts it back.

const (
	smallestI2C = 128
	i2cBlock    = 256 // what one address byte reaches
	probeWindow = 8
)

// i2cView is a chip as it reads with one family's addresses.
type i2cView struct {
	*Copier
	family   *family.Family
	data     []byte
	coherent bool // a second reading, in other pieces, agreed
}

func uniform(b []byte) bool { return len(b) == 0 || bytes.Count(b, b[:1]) == len(b) }

func erased(b []byte) bool { return bytes.Count(b, []byte{0xFF}) == len(b) }

func (v *i2cView) blank() bool { return uniform(v.data) }

// size returns the length after which the data repeats.
func (v *i2cView) size() int {
	n := len(v.data)
	for n > v.least() && bytes.Equal(v.data[:n/2], v.data[n/2:n]) {
		n /= 2
	}
	return n
}

func (v *i2cView) least() int {
	if v.family == family.I2CSmall {
		return smallestI2C
	}
	return 2 * family.I2CSmall.Reach(family.Read, family.Memory)
}

func (v *i2cView) command(at, n int) []byte {
	return v.family.Append(nil, family.Request{Op: family.Read, Address: at, Length: n})
}

// scanI2C reads size bytes, and goes on until the data repeats, or up to blankEnd while all is blank.
// It stops where the chip no longer answers.
func (c *Copier) scanI2C(f *family.Family, size, blankEnd int, shown bool) (*i2cView, error) {
	v := &i2cView{Copier: c, family: f}
	if err := c.selectType(f); err != nil {
		return nil, err
	}
	progress := func(done int) {
		if shown {
			c.Progress("reading", done, 2*size)
		}
	}
	var data []byte
	for at := 0; at < f.Reach(family.Read, family.Memory); at += smallestI2C {
		piece, status, err := c.exchange(v.command(at, smallestI2C))
		if err == nil && status != family.OK { // one refusal may be a glitch
			piece, status, err = c.exchange(v.command(at, smallestI2C))
		}
		if err != nil {
			return nil, err
		} else if status != family.OK || len(piece) < smallestI2C {
			break
		}
		if data = append(data, piece[:smallestI2C]...); len(data) <= size {
			progress(len(data))
		}
		if n := len(data); n&(n-1) == 0 && n >= v.least() {
			if v.data = data; n >= size && v.size() < n && (n >= blankEnd || !v.blank()) {
				break
			}
		}
	}
	if v.data == nil {
		return v, nil
	}
	end := min(len(v.data), max(size, v.size()))
	var err error
	v.coherent, err = v.agrees(end, func(done int) { progress(size + int(int64(size)*int64(done)/int64(end))) })
	return v, err
}

// agrees reads the first bytes again, backwards and at odd places, and then dwells on two that differ.
func (v *i2cView) agrees(end int, progress func(done int)) (bool, error) {
	const odd = 37
	var spans []family.Span
	for step := min(end, i2cBlock); len(spans)/2*step < end; {
		at := end - (len(spans)/2+1)*step
		spans = append(spans, family.Span{Address: at + odd, Length: step - odd}, family.Span{Address: at, Length: odd})
	}
	if next := slices.IndexFunc(v.data, func(b byte) bool { return b != v.data[0] }); next > 0 {
		a, b := one(family.Memory, next-1), one(family.Memory, next)
		spans = append([]family.Span{a, a, b, b, a, b, b, a, a}, spans...)
	}
	done := 0
	for _, s := range spans {
		got, err := v.send(v.command(s.Address, s.Length), s.Length)
		if err != nil || !bytes.Equal(got, v.data[s.Address:s.End()]) {
			return false, err
		}
		if s.Length > 1 {
			done += s.Length
			progress(done)
		}
	}
	return true, nil
}

func i2cOfSize(size int) *family.Chip {
	return family.Chips()[slices.IndexFunc(family.Chips(), func(c *family.Chip) bool {
		return c.Family.IsI2C() && c.Size(family.Memory) == size
	})]
}

func wrongType(named *family.Chip, likely string) error {
	return fmt.Errorf("the card is not of type %s; it is likely %s", named.Name, likely)
}

// otherWidth is the error for a chip that is, by the view, of the other family.
func (v *i2cView) otherWidth(named *family.Chip) error {
	switch {
	case !v.coherent:
		return errUnsteady
	case v.blank():
		return wrongType(named, "a blank "+i2cOfSize(v.least()).Name+" or larger")
	}
	return v.otherSize(named)
}

// openI2C reads a chip as a type, unless reading shows that its addresses have the other width. It
// leaves the type selected. Half an address harms no chip, so that width is tried first. With further
// set, a blank chip is searched for data as far as any chip reaches.
func (c *Copier) openI2C(chip *family.Chip, further bool) (named, small *i2cView, err error) {
	blankEnd := 2 * chip.Size(family.Memory)
	if further {
		blankEnd = family.I2CLarge.Reach(family.Read, family.Memory)
	}
	small, err = c.scanI2C(family.I2CSmall, family.I2CSmall.Reach(family.Read, family.Memory), 0, chip.Family == family.I2CSmall)
	if err != nil {
		return nil, nil, err
	}
	if chip.Family == family.I2CSmall {
		if small.coherent && (!small.blank() || !further) {
			return small, small, nil
		}
		large, err := c.scanI2C(family.I2CLarge, 0, family.I2CLarge.Reach(family.Read, family.Memory), false)
		if err != nil {
			return nil, nil, err
		} else if !small.coherent || large.coherent && !large.blank() {
			return nil, nil, large.otherWidth(chip)
		}
		return small, small, c.selectType(family.I2CSmall)
	}
	if small.coherent && small.size() > i2cBlock {
		return nil, nil, small.otherWidth(chip)
	}
	large, err := c.scanI2C(family.I2CLarge, chip.Size(family.Memory), blankEnd, true)
	if err == nil && (!large.coherent || large.blank() && small.coherent && !small.blank()) {
		err = small.otherWidth(chip)
	}
	return large, small, err
}

func (c *Copier) dumpI2C(chip *family.Chip) (*family.Image, error) {
	v, _, err := c.openI2C(chip, true)
	if err != nil {
		return nil, err
	}
	size, seen := chip.Size(family.Memory), v.size()
	switch {
	case len(v.data) < size:
		return nil, v.otherSize(chip)
	case v.blank():
		c.Note("the card is blank, so reading cannot confirm that it is an " + chip.Name)
	case seen < size:
		if err := v.askToProbe(chip); err != nil {
			return nil, err
		}
		if _, err := v.confirm(chip); err != nil {
			return nil, err
		}
	case seen > size && v.mayEndAt(size):
		c.Note(fmt.Sprintf("the card may be larger than an %s, but then the rest is blank", chip.Name))
	case seen > size:
		if err := v.askIfLarger(chip, "saved"); err != nil {
			return nil, err
		}
	}
	image := chip.New()
	image.Set(family.Memory, 0, v.data[:size])
	return image, nil
}

// otherSize is the error for a chip whose data shows another size than the type's.
func (v *i2cView) otherSize(named *family.Chip) error {
	return wrongType(named, "an "+i2cOfSize(v.size()).Name)
}

// doubt asks whether to go on with a type that reading speaks against.
func (v *i2cView) doubt(named *family.Chip, format string, args ...any) error {
	if err := v.Ask(Irreversible, fmt.Sprintf(format, args...)); err != nil {
		return fmt.Errorf("%w; %w", v.otherSize(named), err)
	}
	return nil
}

func (v *i2cView) askToProbe(named *family.Chip) error {
	return v.doubt(named, "The data repeats every %d bytes, as on an %s. To be sure, one byte must be changed and put back.", v.size(), i2cOfSize(v.size()).Name)
}

func (v *i2cView) askIfLarger(named *family.Chip, verb string) error {
	return v.doubt(named, "The card seems to be an %s, and only its first %d bytes would be %s.", i2cOfSize(v.size()).Name, named.Size(family.Memory), verb)
}

// holdsData is false for a blank chip, and for one that counts in even steps like a test pattern.
func (v *i2cView) holdsData() bool {
	for i, b := range v.data {
		if b != v.data[0]+byte(i)*(v.data[1]-v.data[0]) {
			return true
		}
	}
	return false
}

// mayEndAt holds if what follows could be an idle bus: the address bits above these sizes go into the
// device address, which a smaller chip need not answer.
func (v *i2cView) mayEndAt(size int) bool {
	return (v.family == family.I2CSmall && size >= i2cBlock || size == family.I2CLarge.Bank) && erased(v.data[size:])
}

// probe changes the byte at an address twice and puts it back. It returns those of the address and the
// places at which both changes showed.
func (v *i2cView) probe(at int, places ...int) (shown []int, err error) {
	old, err := v.read(v.command(at, probeWindow), probeWindow)
	if errors.Is(err, errUnsteady) {
		return nil, nil // the chip did not take the address
	} else if err != nil {
		return nil, err
	}
	defer v.shield()()
	showing := func(value byte, places []int) ([]int, error) {
		if _, err := v.send(v.family.Append(nil, family.Request{Op: family.Write, Address: at, Data: []byte{value}}), 0); err != nil {
			return places, err
		}
		var found []int
		for _, place := range places {
			got, err := v.read(v.command(place, probeWindow), probeWindow)
			if err == nil && got[0] == value && bytes.Equal(got[1:], old[1:]) {
				found = append(found, place)
			} else if err != nil && !errors.Is(err, errUnsteady) && place <= at {
				return places, err
			}
		}
		return found, nil
	}
	if shown, err = showing(^old[0], append([]int{at}, places...)); err == nil && shown != nil {
		shown, err = showing(old[0]^0x55, shown)
	}
	for range 2 {
		if back, backErr := showing(old[0], []int{at}); backErr == nil && (back != nil || err == nil && shown == nil) {
			return shown, err
		}
	}
	return nil, errors.Join(err, fmt.Errorf("%w: address %02X held %02X", errProbeLeft, at, old[0]))
}

var errProbeLeft = errors.New("a byte that was changed to find the card's size could not be put back")

// confirm proves that the chip has the view's width and at least the type's size, and reports whether
// it wraps there.
func (v *i2cView) confirm(chip *family.Chip) (exact bool, err error) {
	size := chip.Size(family.Memory)
	at := size - probeWindow
	var places []int
	for n := v.least(); n <= min(2*size, v.family.Reach(family.Read, family.Memory)); n *= 2 {
		if n != size {
			places = append(places, n-probeWindow)
		}
	}
	shown, err := v.probe(at, places...)
	switch {
	case err != nil:
		return false, err
	case shown == nil && v.family == family.I2CSmall:
		return false, wrongType(chip, "an at24c32 or larger, or else smaller or write-protected")
	case shown == nil:
		return false, wrongType(chip, "smaller, or else write-protected")
	case slices.Min(shown) < at:
		return false, wrongType(chip, "an "+i2cOfSize(slices.Min(shown)+probeWindow).Name)
	}
	return len(shown) > 1 || size == v.family.Reach(family.Read, family.Memory), nil
}

// ruleOut makes sure that the chip does not have one address byte, as it would store the second as data.
// A chip with two stores nothing of these probes. There are two, lest a glitch spoil the only one.
func (v *i2cView) ruleOut(named *family.Chip) error {
	err := v.selectType(v.family)
	for try := 0; try < 2 && err == nil; try++ {
		var shown []int
		if shown, err = v.probe(0); err == nil && shown != nil {
			err = wrongType(named, "an at24c16 or smaller")
		}
	}
	return err
}

// openForWriting returns the chip's bytes once the type is sure: a write with the wrong one lands on other data.
// No probe is made unasked where reading speaks against the type, as the card may be pulled just then.
func (c *Copier) openForWriting(chip *family.Chip, p *plan) (*i2cView, error) {
	v, small, err := c.openI2C(chip, false)
	if err != nil {
		return nil, err
	}
	size := chip.Size(family.Memory)
	larger := v.size() > size && !v.mayEndAt(size)
	switch {
	case len(v.data) < size:
		err = v.otherSize(chip)
	case larger:
		err = v.askIfLarger(chip, "written")
	case v.size() < size && v.holdsData():
		err = v.askToProbe(chip)
	}
	if err != nil {
		return nil, err
	}
	if v != small && small.data != nil {
		if err := small.ruleOut(chip); err != nil {
			return nil, err
		}
		if err := c.selectType(v.family); err != nil {
			return nil, err
		}
	}
	exact, err := v.confirm(chip)
	if err != nil || exact || larger {
		return v, err
	}
	beyond := 2*size - probeWindow
	if _, status, err := c.exchange(v.command(beyond, probeWindow)); err != nil || status != family.OK {
		return v, err
	}
	shown, err := v.probe(beyond)
	if shown != nil {
		p.risk("write an %s's bytes over the start of a larger card", chip.Name)
	}
	return v, err
}

func (c *Copier) restoreI2C(want *family.Image) error {
	var p plan
	v, err := c.openForWriting(want.Chip, &p)
	if errors.Is(err, errProbeLeft) {
		return err
	} else if err != nil {
		return unwritten(err)
	}
	card, page := want.Chip.New(), min(want.Chip.Page, family.MaxPage)
	card.Set(family.Memory, 0, v.data[:want.Chip.Size(family.Memory)])
	p.command(c, v.family.Append(nil, family.Request{Op: family.SelectPage, Data: []byte{family.PageCode(page)}}))
	for s := (family.Span{Length: page}); s.End() <= want.Chip.Size(family.Memory); s.Address = s.End() {
		if data, differs, _ := merged(want, card, s); differs {
			p.command(c, v.family.Append(nil, family.Request{Op: family.Write, Address: s.Address, Data: data}))
			card.Set(s.Part, s.Address, data)
		}
	}
	if err := c.run(&p); err != nil {
		return err
	}
	memory := card.Parts[family.Memory]
	for at := 0; at < len(memory); at += smallestI2C {
		got, err := c.send(v.command(at, smallestI2C), smallestI2C)
		if err != nil {
			return err
		}
		for i, b := range got {
			if b != memory[at+i] {
				return mismatch(family.Memory, at+i)
			}
		}
		c.Progress("reading back", at+smallestI2C, len(memory))
	}
	return nil
}
