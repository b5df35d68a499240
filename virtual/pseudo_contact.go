package virtual

import (
	"cmp"

	"goifd/cards/chips"
	"goifd/internal/card/family"
	"goifd/iso7816"
	"goifd/readers"
)

// contactCommand runs a command for a contact memory card. An answer with no data may be nil.
// The manuals name no status for a command that is wrong, so those are inferred.
func (s *slot) contactCommand(card *chips.Card, command, out []byte) ([]byte, family.Status) {
	c, err := iso7816.ParseCommand(command)
	if err != nil || c.Extended {
		return nil, family.WrongLength
	}
	f := s.pseudo.selected
	if f == nil && family.FromATR(s.atr).Family != nil {
		f = card.Family() // the reader found it out to give that ATR
	}
	switch r := f.Decode(c); {
	case r.Op == family.NoOp:
		return nil, family.Unsupported
	case r.BadLength:
		return nil, family.WrongLength
	case r.Op == family.Select:
		return nil, s.selectType(card, r.Data[0])
	case r.Op == family.SelectPage:
		page := family.PageOf(r.Data[0])
		s.pseudo.page = cmp.Or(page, s.pseudo.page)
		return nil, succeeded(page != 0)
	case f.IsI2C():
		return s.busCommand(card.Bus(), f, r, out), family.OK
	default:
		return s.synchronousCommand(card.Synchronous(), c, r, out)
	}
}

// selectType takes the card's power and gives it back. Nothing tells the two I2C families apart.
func (s *slot) selectType(card *chips.Card, code byte) family.Status {
	f := family.ByType(code)
	if code != 0 && f != card.Family() && (!f.IsI2C() || !card.Family().IsI2C()) {
		return family.Failed
	}
	card.PowerOff()
	s.pseudo.selected = f
	return family.OK
}

func (s *slot) busCommand(bus chips.Bus, f *family.Family, r family.Request, out []byte) []byte {
	var buffer [2 + family.MaxPage]byte
	// address returns the bits for the device address, and the bytes that follow it.
	address := func(offset int) (int, []byte) {
		at := r.Address + offset
		if f == family.I2CSmall {
			return at >> 8 & 7, append(buffer[:0], byte(at))
		}
		return r.Address >> 16, append(buffer[:0], byte(at>>8), byte(at))
	}
	if r.Op == family.Read {
		device, bytes := address(0)
		bus.Send(device, bytes, false)
		return bus.Receive(out, r.Length)
	}
	for done := 0; done < r.Length; {
		n := family.Within(cmp.Or(s.pseudo.page, family.DefaultPage), r.Address+done, r.Length-done)
		device, bytes := address(done)
		bus.Send(device, append(bytes, r.Data[done:done+n]...), true)
		done += n
	}
	return nil
}

func (s *slot) synchronousCommand(chip chips.Synchronous, c iso7816.Command, r family.Request, out []byte) ([]byte, family.Status) {
	f := chip.Chip().Family
	if chip.Chip().Size(r.Part) == 0 {
		return nil, family.Unsupported // an SLE4432 has no code
	}
	// The chip has only so many address lines.
	if start := r.End - f.Bank; f == family.AT88SC153 && r.End != 0 {
		r.Address = start + (r.Address-start)%f.Bank
	}
	switch r.Op {
	case family.Read, family.ReadCounter:
		out = chip.Read(out, r.Part, r.Address, r.Length)
		if r.Op == family.Read && f == family.SLE4442 && s.dialect() == readers.DialectACR1281 {
			out = chip.ReadProtection(out, 0, 4)
		}
	case family.ReadProtection:
		if r.Length > family.MaxProtection {
			return nil, family.WrongLength
		}
		out = chip.ReadProtection(out, r.Address, r.Length)
	case family.Write, family.ChangeCode:
		for done := 0; done < r.Length; {
			n := f.Piece(family.Write, r.Address+done, r.Length-done)
			chip.Write(r.Part, r.Address+done, r.Data[done:done+n])
			done += n
		}
	case family.WriteByte:
		// The backup modes guard against a torn write, which cannot happen here.
		const lastMode = 3
		switch mode := r.Data[0]; {
		case mode > lastMode:
			return nil, family.Failed
		case mode&family.Carry != 0:
			chip.WriteWithCarry(r.Address, r.Data[1])
		default:
			chip.Write(r.Part, r.Address, r.Data[1:])
		}
	case family.Protect:
		chip.Protect(r.Address, r.Data)
	case family.Erase:
		if f == family.SLE4404 && r.Address == family.ScratchPadAlias {
			r.Address = family.ScratchPad
		}
		chip.Erase(r.Address)
	case family.BlowFuse:
		if r.Data[2] == 1 { // the FUS pin
			chip.Blow(int(r.Data[0])<<8|int(r.Data[1]), r.Data[3])
		}
	case family.Present:
		return nil, presentCode(chip, c)
	default:
		return nil, family.Unsupported // the ciphers are not public
	}
	return out, family.OK
}

func presentCode(chip chips.Synchronous, c iso7816.Command) family.Status {
	f := chip.Chip().Family
	code, value := chip.Chip().FindCode(c)
	if code == nil {
		return family.Unsupported
	}
	// For these two, P1 is how many bits of a counter the reader searches for one to clear.
	useTry := f != family.SLE4404 && f != family.AT88SC10x || c.P1 != 0
	hadTry := chip.Present(code, value, useTry)
	if f.CounterInStatus {
		var counter [1]byte
		return family.OK | family.Status(chip.Read(counter[:0], code.Counter.Part, code.Counter.Address, 1)[0])
	}
	return succeeded(hadTry || f == family.SLE4436)
}
