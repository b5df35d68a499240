package cardcopy

import (
	"bytes"
	"fmt"
	"slices"

	"goifd/internal/card/family"
)

// contactPlan works out a restore on a model of the card, which each step that it adds changes.
type contactPlan struct {
	plan
	card  *contactCard
	want  *family.Image
	model family.State
}

func (c *Copier) restoreContact(want *family.Image) error {
	card, err := c.openContact(want.Chip)
	if err != nil {
		return err
	}
	p := &contactPlan{card: card, want: want.Clone(), model: family.State{Image: card.Clone(), Active: card.Active}}
	p.spareMakersBytes()
	for _, stage := range []func() error{p.erase, p.write, p.protect, p.blow} {
		if err := stage(); err != nil {
			return unwritten(err)
		}
	}
	if err := c.run(&p.plan); err != nil {
		return err
	}
	return card.each("reading back", func(s family.Span, data []byte) error { return compare(p.model, s, data) })
}

// compare checks the bytes of a span that the card shows, but for its counters.
func compare(model family.State, s family.Span, data []byte) error {
	for i, b := range data {
		at := s.Address + i
		if b != model.Parts[s.Part][at] && model.Known(one(s.Part, at)) && model.Shows(s.Part, at) && model.Chip.ZoneAt(s.Part, at).Kind != family.Tries {
			return mismatch(s.Part, at)
		}
	}
	return nil
}

// spareMakersBytes leaves out the header and the application identifier where they are locked, as on a
// card from the factory. Like a serial number they belong to the card, not to its contents.
func (p *contactPlan) spareMakersBytes() {
	var spared []family.Span
	for _, s := range []family.Span{{Length: 8}, {Address: 0x15, Length: 6}} {
		for at := s.Address; at < s.End(); at++ {
			if p.model.Locked(at) && p.differs(family.Memory, at) {
				p.want.SetKnown(one(family.Memory, at), false)
				spared = family.Extend(spared, family.Memory, at)
			}
		}
	}
	if spared != nil {
		p.card.Note(fmt.Sprintf("the card's locked header differs from the file at %s, and stays as it is", family.Addresses(spared)))
	}
}

func (p *contactPlan) request(r family.Request) {
	p.command(p.card.Copier, p.model.Chip.Family.Append(nil, r))
}

// expect adds a read-back of a span as the model has it now.
func (p *contactPlan) expect(s family.Span) {
	want := bytes.Clone(p.model.Bytes(s))
	shown := make([]bool, s.Length)
	for i := range shown {
		shown[i] = p.model.Shows(s.Part, s.Address+i)
	}
	if !slices.Contains(shown, true) {
		return
	}
	p.add(func() error {
		got, err := p.card.fetch(s)
		for i := range got {
			if err == nil && shown[i] && got[i] != want[i] {
				return mismatch(s.Part, s.Address+i)
			}
		}
		return err
	})
}

// differs reports whether a byte is one to copy, and not known to be in place.
func (p *contactPlan) differs(part family.Part, at int) bool {
	kind, s := p.want.Chip.ZoneAt(part, at).Kind, one(part, at)
	if kind == family.Identity || kind == family.Tries || !p.want.Known(s) {
		return false
	}
	if codes := p.want.Chip.Codes; len(codes) > 0 && codes[0].Counter.Span().Holds(part, at) && (family.State{Image: p.want}).Usable(&codes[0]) {
		return false // a prepaid card in issuer mode counts its tries here
	}
	return !p.model.Known(s) || p.model.Parts[part][at] != p.want.Parts[part][at]
}

// needsErasing reports whether a byte of Memory has to gain a 1 bit.
func (p *contactPlan) needsErasing(at int) bool {
	return p.differs(family.Memory, at) &&
		(!p.model.Known(one(family.Memory, at)) || p.want.Parts[family.Memory][at]&^p.model.Parts[family.Memory][at] != 0)
}

func (p *contactPlan) erase() error {
	chip := p.want.Chip
	if !chip.Family.ClearsOnly {
		return nil
	}
	for at := range chip.Size(family.Memory) {
		if !p.needsErasing(at) {
			continue
		}
		erased := family.Span{Part: family.Memory, Address: at &^ 1, Length: 2}
		code := p.eraser(at)
		switch {
		case p.model.CanErase(at):
		case code != nil && p.card.values[code] != nil && p.model.Usable(code):
			erased = code.Erases
		default:
			continue // write reports it
		}
		if !p.want.Known(erased) {
			return fmt.Errorf("%s must be erased, but the file does not give all of it", family.Addresses([]family.Span{erased}))
		}
		if p.model.CanErase(at) {
			p.request(family.Request{Op: family.Erase, Address: erased.Address})
		} else {
			if p.model.Counted(code) {
				p.risk("erase %s, which uses one of the card's erasures even if the code %q is wrong", chip.ZoneAt(family.Memory, at).Name, code.Name)
			}
			p.add(func() error { return p.card.offer(code) })
		}
		p.model.Set(family.Memory, erased.Address, bytes.Repeat([]byte{0xFF}, erased.Length))
		p.expect(erased)
	}
	return nil
}

func (p *contactPlan) eraser(at int) *family.Code {
	for i := range p.want.Chip.Codes {
		if code := &p.want.Chip.Codes[i]; code.Erases.Holds(family.Memory, at) {
			return code
		}
	}
	return nil
}

// write goes from the data to the rules that guard it, and to the codes last.
func (p *contactPlan) write() error {
	chip := p.want.Chip
	for _, secret := range []bool{false, true} {
		for _, part := range []family.Part{family.Memory, family.Config, family.Security} {
			var spans []family.Span
			for at := range chip.Size(part) {
				if p.differs(part, at) && (chip.ZoneAt(part, at).Kind == family.Secret) == secret {
					spans = family.Extend(spans, part, at)
				}
			}
			pieces := p.cut(spans)
			if chip.Family.ClearsOnly {
				slices.Reverse(pieces) // a zone's first bits may close it
			}
			for _, piece := range pieces {
				if err := p.writePiece(piece); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// cut divides spans so that each piece is one command in one zone.
func (p *contactPlan) cut(spans []family.Span) (pieces []family.Span) {
	chip := p.want.Chip
	for _, s := range spans {
		if s.Part == family.Security {
			return []family.Span{chip.Codes[0].Span} // its command takes the whole code
		}
		for at := s.Address; at < s.End(); {
			n := family.Within(chip.Page, at, min(s.End(), chip.ZoneAt(s.Part, at).End())-at)
			if n = min(n, family.MaxPage); chip.Family.ClearsOnly {
				n = 1
			}
			pieces = append(pieces, family.Span{Part: s.Part, Address: at, Length: n})
			at += n
		}
	}
	return pieces
}

// obstacle returns the first byte of a span that cannot be written now, or -1.
func (p *contactPlan) obstacle(state family.State, s family.Span) int {
	for at := s.Address; at < s.End(); at++ {
		gains := p.want.Parts[s.Part][at]&^state.Parts[s.Part][at] != 0
		if !state.CanWrite(s.Part, at) || state.ClearsOnly(s.Part, at) && gains {
			return at
		}
	}
	return -1
}

// enable makes a code active under which allowed holds, if one was given.
func (p *contactPlan) enable(allowed func(family.State) bool) bool {
	if allowed(p.model) {
		return true
	}
	for _, code := range p.card.openers() {
		if allowed(family.State{Image: p.model.Image, Active: code}) {
			value := bytes.Clone(p.model.Bytes(code.Span)) // it may have been changed by then
			p.model.Active = code
			p.add(func() error {
				p.card.values[code] = value
				return p.card.present(code)
			})
			return true
		}
	}
	return false
}

func (p *contactPlan) writePiece(s family.Span) error {
	zone := p.want.Chip.ZoneAt(s.Part, s.Address)
	if !p.want.Known(s) {
		return fmt.Errorf("the file gives only a part of the %s", zone.Name)
	}
	if !p.enable(func(state family.State) bool { return p.obstacle(state, s) < 0 }) {
		if zone.Kind == family.Secret && !p.model.Known(s) {
			if s.Address == zone.Address {
				p.card.Note(fmt.Sprintf("the card lets its %s be neither read nor written; it is left as it is", zone.Name))
			}
			return nil
		}
		return p.refusal(s.Part, p.obstacle(p.model, s))
	}
	switch {
	case zone.Kind == family.Header:
		p.risk("change the ATR header, after which readers may no longer recognise the card")
	case zone.Kind == family.OneWay, p.model.ClearsOnly(s.Part, s.Address) && !p.model.CanErase(s.Address):
		p.risk("clear bits in the %s", zone.Name)
	case zone.Kind == family.Secret && p.want.Known(zone.Span) && uniform(p.want.Bytes(zone.Span)) && p.want.Bytes(s)[0] == 0:
		p.risk("set the %s to zeros, which may only be what the file's source read in its place", zone.Name)
	case p.mayHitCounter(s):
		p.risk("write where an SLE4428 has its try counter; if the card is one, that can lock it for good")
	}
	r := family.Request{Op: family.Write, Part: s.Part, Address: s.Address, Data: p.want.Bytes(s)}
	if s.Part == family.Security {
		r.Op = family.ChangeCode
	}
	p.request(r)
	p.model.Set(s.Part, s.Address, r.Data)
	p.expect(s)
	return nil
}

// mayHitCounter holds if the file is an SLE4418's, but the card reads like an SLE4428 that hides its code.
func (p *contactPlan) mayHitCounter(s family.Span) bool {
	chip, code := p.want.Chip, family.ByName("sle4428").Codes[0]
	return chip.Family == family.SLE4428 && len(chip.Codes) == 0 && s.Holds(code.Counter.Part, code.Counter.Address) &&
		bytes.Equal(p.card.Bytes(code.Span), make([]byte, code.Length))
}

func (p *contactPlan) refusal(part family.Part, at int) error {
	why := "the card's rules forbid it with the codes given"
	switch code := p.eraser(at); {
	case part == family.Memory && p.model.Locked(at):
		why = "its protection bit is written"
	case len(p.card.values) == 0 && !p.model.CanWrite(part, at):
		why = "give the card's code with --code"
	case part == family.Memory && code != nil && p.card.values[code] == nil:
		why = fmt.Sprintf("it must be erased first; add --code %s=HEX", code.Name)
	case p.model.CanWrite(part, at):
		why = "a cleared bit cannot be set again"
	}
	return fmt.Errorf("cannot write address %02X of [%v] (%s): %s", at, part, p.want.Chip.ZoneAt(part, at).Name, why)
}
