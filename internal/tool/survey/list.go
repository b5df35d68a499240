package survey

import (
	"cmp"
	"slices"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
)

// Reader is one physical reader. It has no slots if pcscd does not show it.
type Reader struct {
	Name     string `json:"name"`
	Identity string `json:"identity,omitempty"`
	Model    string `json:"model,omitempty"`
	Driver   string `json:"driver,omitempty"`
	Slots    []Slot `json:"slots"`
}

// Slot is one of a reader's slots.
type Slot struct {
	Name  string     `json:"name"`
	Role  string     `json:"role,omitempty"`
	State string     `json:"state"`
	InUse bool       `json:"in_use"`
	Card  *slot.Card `json:"card,omitempty"`
	Cause string     `json:"cause,omitempty"` // of a mute or missing card, or of a missing role
}

// Readers returns every reader, whichever its driver.
func (v *Survey) Readers() []Reader {
	list, rest := []Reader{}, slices.Clone(v.Slots)
	take := func(r Reader, slots []slot.Slot) {
		r.Slots = []Slot{}
		for _, s := range slots {
			if i := slices.IndexFunc(rest, func(other slot.Slot) bool { return other.Name == s.Name }); i >= 0 {
				rest = slices.Delete(rest, i, i+1)
				r.Slots = append(r.Slots, v.describeSlot(s))
				r.Identity, r.Model = cmp.Or(s.Identity, r.Identity), cmp.Or(s.Model.Key, r.Model)
			}
		}
		if len(r.Slots) == 0 {
			r.Driver = ""
		}
		list = append(list, r)
	}
	for _, e := range v.Entries {
		take(Reader{Name: e.Name, Identity: e.Device, Driver: v.entryDriver(e)}, v.SlotsOf(e))
	}
	for _, device := range v.Devices() {
		r, slots := Reader{Name: USBName(device), Identity: device.Identity(), Model: device.Model.Key}, v.SlotsOn(device)
		if len(slots) > 0 {
			r.Driver = v.USBDriver(device, slots)
		}
		if i := slices.IndexFunc(v.Configured, func(e setup.Entry) bool { return e.Device == setup.USBDevice(device.ID) }); i >= 0 {
			r.Name = v.Configured[i].Name
		}
		take(r, slots)
	}
	for len(rest) > 0 { // pcscd still has them, though their entry or device has gone
		first := rest[0]
		r := Reader{Name: first.BaseName(), Driver: "unknown"}
		if first.Ours {
			r.Driver = "goifd"
		}
		take(r, slot.Prefer(slices.Clone(rest), first.SameUnit))
	}
	return list
}

func (v *Survey) describeSlot(s slot.Slot) Slot {
	out := Slot{Name: s.Name, Role: s.Role, State: "empty", InUse: s.InUse(), Cause: v.cause(s)}
	switch {
	case s.State.Has(pcsc.StateUnavailable):
		out.State = "unavailable"
	case s.HasCard() && (s.State.Has(pcsc.StateMute) || len(s.ATR) == 0):
		out.State = "mute"
	case s.HasCard():
		out.State, out.Card = "present", slot.DescribeATR(s.ATR)
	}
	return out
}
