package check

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"goifd/ccid"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/readerctl"
	"goifd/internal/tool/slot"
	"goifd/internal/wire/codes"
	"goifd/internal/wire/trace"
	"goifd/readers"
	"goifd/virtual"
)

// The steps on the reader itself that inferences rest on.
const (
	stepLink       = "link"
	stepDescriptor = "descriptor"
	stepSlots      = "slots"
	stepFirmware   = "firmware"
)

func (r *run) checkReader() {
	r.online = r.step(theReader, stepLink, func() (string, error) {
		if !slices.ContainsFunc(r.unit, func(s slot.Slot) bool { return s.Online }) {
			return "", errors.New(`the driver does not reach the reader; "goifd doctor" finds out why`)
		}
		return "", nil
	})
	r.step(theReader, "flight recorder", r.readLinks)
	r.step(theReader, stepDescriptor, r.compareDescriptors)
	r.step(theReader, stepSlots, r.compareSlots)

	reader := &readerctl.Reader{Model: r.model, Exchange: r.exchange}
	r.step(theReader, stepFirmware, func() (_ string, err error) {
		r.Firmware, err = reader.Version()
		return r.Firmware, err
	})
	if r.model.Dialect == readers.NoDialect {
		return
	}
	unshown := func(read func() (string, error)) (string, error) {
		_, err := read()
		return "it gives one", err
	}
	r.step(theReader, "read serial number", func() (string, error) {
		if r.model == readers.ACR1281U && r.firmwareNumber() < 533 {
			return "", skip("firmware before 533 has none")
		}
		return unshown(reader.SerialNumber)
	})
	if r.model == readers.ACR3901U && r.Link == "usb" {
		r.step(theReader, "read Bluetooth address", func() (string, error) { return unshown(reader.BluetoothAddress) })
	} else if r.Link == "ble" {
		r.step(theReader, "read battery", func() (string, error) {
			return visit(r.unit.first(), pcsc.Direct, func(c *pcsc.Card) (string, error) {
				return (&readerctl.Session{Slot: r.unit.first(), Link: c}).Battery()
			})
		})
	}
	for _, reading := range reader.Readings() {
		r.step(theReader, "read "+reading.Name, reading.Read)
	}
}

var versionNumber = regexp.MustCompile(`_V(\d{3})`)

// firmwareNumber returns 532 for "ACR1281U_V532.02", or 0.
func (r *run) firmwareNumber() int {
	n, _ := strconv.Atoi(strings.TrimPrefix(versionNumber.FindString(r.Firmware), "_V"))
	return n
}

// exchange carries a command to the reader itself.
func (r *run) exchange(command []byte) ([]byte, error) {
	free := slices.DeleteFunc(slices.Clone(r.unit), func(s slot.Slot) bool { return !s.Ours })
	free = slot.Prefer(free, func(s slot.Slot) bool { return !s.InUse() })
	if r.model.Dialect != readers.DialectJinmuyu {
		return visit(free[0], pcsc.Direct, func(c *pcsc.Card) ([]byte, error) { return c.Control(codes.Escape, command) })
	}
	// Those without a controller take the same APDUs on any slot that has a card.
	s := slot.Prefer(slot.Prefer(free, slot.Slot.HasCard), func(s slot.Slot) bool { return s.Role == readers.Controller.String() })[0]
	if !s.HasCard() {
		return nil, skip("this reader takes commands only while it has a card")
	} else if s.InUse() {
		return nil, skipInUse
	}
	return visit(s, pcsc.Exclusive, func(c *pcsc.Card) ([]byte, error) { return c.Transmit(command) })
}

// readLinks learns from the recorder what the driver knows of each interface.
func (r *run) readLinks() (string, error) {
	traces, err := r.unit.Recording()
	messages := 0
	for _, t := range slices.Backward(traces) {
		if messages += len(t.Messages); !slices.ContainsFunc(r.links, func(l *trace.Trace) bool { return l.Interface == t.Interface }) {
			r.links = append(r.links, t)
		}
	}
	slices.SortFunc(r.links, func(a, b *trace.Trace) int { return a.Interface - b.Interface })
	return fmt.Sprintf("it holds %d messages", messages), err
}

// expected returns the reader as the firmware model has it, from a real descriptor or from a sibling's.
func (r *run) expected() (_ virtual.Profile, known bool) {
	p, known := map[*readers.Model]virtual.Profile{
		readers.ACR1281U: virtual.ACR1281U("532.02"), readers.ACM1281U: virtual.ACM1281U(),
		readers.ACR3901U: virtual.ACR3901U(), readers.Jinmuyu: virtual.Jinmuyu("MR801"),
	}[r.model]
	return p, known
}

func (r *run) compareDescriptors() (string, error) {
	profile, known := r.expected()
	switch {
	case r.Link != "usb" && r.Link != "virtual":
		return "", skip("a reader gives none over this link")
	case len(r.links) == 0:
		return "", skip("it comes from the flight recorder")
	case !known:
		return "", skip(fmt.Sprintf("the table has none for %04X:%04X", r.links[0].ID.Vendor, r.links[0].ID.Product))
	}
	var differences []string
	for _, link := range r.links {
		got, err := ccid.ParseDescriptor(link.Descriptor)
		if err != nil {
			return "", err
		}
		want := profile.Interfaces[min(link.Interface, len(profile.Interfaces)-1)].Descriptor
		for _, difference := range compare(got, want) {
			differences = append(differences, fmt.Sprintf("interface %d has %s", link.Interface, difference))
		}
	}
	if len(differences) > 0 {
		return "", errors.New(strings.Join(differences, "; "))
	}
	return "as in the table", nil
}

// compare leaves the number of slots to compareSlots.
func compare(got, want ccid.Descriptor) (differences []string) {
	field := func(name, format string, got, want uint32) {
		if got != want {
			differences = append(differences, fmt.Sprintf("%s "+format+", not "+format, name, got, want))
		}
	}
	field("bVoltageSupport", "%02X", uint32(got.VoltageSupport), uint32(want.VoltageSupport))
	field("dwProtocols", "%X", got.Protocols, want.Protocols)
	field("dwDefaultClock", "%d", got.DefaultClock, want.DefaultClock)
	field("dwMaximumClock", "%d", got.MaximumClock, want.MaximumClock)
	field("dwDataRate", "%d", got.DataRate, want.DataRate)
	field("dwMaxDataRate", "%d", got.MaxDataRate, want.MaxDataRate)
	field("dwMaxIFSD", "%d", got.MaxIFSD, want.MaxIFSD)
	field("dwFeatures", "%08X", uint32(got.Features), uint32(want.Features))
	field("dwMaxCCIDMessageLength", "%d", got.MaxCCIDMessageLength, want.MaxCCIDMessageLength)
	field("bPINSupport", "%d", uint32(got.PINSupport), uint32(want.PINSupport))
	field("bMaxCCIDBusySlots", "%d", uint32(got.MaxCCIDBusySlots), uint32(want.MaxCCIDBusySlots))
	return differences
}

// roles returns the slots' roles and the table's, each in one order: pcscd's varies.
func (r *run) roles() (got, want string) {
	var has, table []string
	for _, s := range r.unit {
		has = append(has, s.Role)
	}
	for _, role := range r.model.Roles {
		table = append(table, role.String())
	}
	slices.Sort(has)
	slices.Sort(table)
	return strings.Join(has, ", "), strings.Join(table, ", ")
}

func (r *run) compareSlots() (string, error) {
	all, _ := slot.All() // an interface that is held whole shows no sign of whose it is
	got, want := r.roles()
	switch {
	case got == want || want == "":
	case slices.ContainsFunc(all, slot.Slot.Unasked):
		return "", skip("another program is using a slot")
	case r.model != readers.Jinmuyu: // whose models differ
		return "", fmt.Errorf("%s; the table has %s", cmp.Or(got, "none"), want)
	}
	return got, nil
}
