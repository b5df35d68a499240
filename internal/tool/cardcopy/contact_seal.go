package cardcopy

import (
	"bytes"

	"goifd/internal/card/family"
)

// Protection bits and fuses come last in a restore, as they close the card to the other steps.

func (p *contactPlan) protect() error {
	var spans []family.Span
	for at := range 8 * p.want.Chip.Size(family.Protection) {
		if p.want.Known(one(family.Protection, at/8)) && (family.State{Image: p.want}).Locked(at) && !p.model.Locked(at) {
			spans = family.Extend(spans, family.Memory, at)
		}
	}
	if spans == nil {
		return nil
	}
	if !p.model.CanWrite(family.Protection, 0) {
		return p.refusal(family.Protection, spans[0].Address/8)
	}
	p.risk("write the protection bits of %s", family.Addresses(spans))
	for _, s := range p.cut(spans) {
		p.request(family.Request{Op: family.Protect, Address: s.Address, Data: bytes.Clone(p.model.Bytes(s))})
		for at := s.Address; at < s.End(); at++ {
			p.model.Parts[family.Protection][at/8] &^= 1 << (at % 8)
		}
	}
	return nil
}

func (p *contactPlan) blow() error {
	chip := p.want.Chip
	if fuses := p.want.Whole(family.Fuses); fuses.Length > 0 && p.want.Known(fuses) {
		for bit, name := range family.FuseNames {
			if !family.Bit(p.want.Bytes(fuses), bit) && family.Bit(p.model.Bytes(fuses), bit) {
				if !p.enable(func(s family.State) bool { return s.CanWrite(family.Fuses, 0) }) {
					return p.refusal(family.Fuses, 0)
				}
				p.risk("blow the fuse %s", name)
				p.model.Parts[family.Fuses][0] &^= 1 << bit
				p.request(family.Request{Op: family.Write, Part: family.Fuses, Data: p.model.Bytes(fuses)})
			}
		}
	}
	for _, fuse := range chip.Fuses {
		memory := p.model.Parts[family.Memory]
		if !p.want.Known(one(family.Memory, fuse.Bit/8)) || family.Bit(p.want.Parts[family.Memory], fuse.Bit) || !family.Bit(memory, fuse.Bit) {
			continue
		}
		if !p.model.CanBlow() {
			return p.refusal(family.Memory, fuse.Bit/8)
		}
		p.risk("blow the %s fuse", fuse.Name)
		p.request(family.Request{Op: family.BlowFuse, Data: []byte{byte(fuse.Bit >> 8), byte(fuse.Bit), 1, fuse.RST}})
		memory[fuse.Bit/8] &^= 1 << (fuse.Bit % 8)
	}
	return nil
}
