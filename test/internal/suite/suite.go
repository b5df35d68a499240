// Package suite holds the checks that every reader model must pass, whatever its transport.
package suite

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/codes"
	"goifd/readers"
	"goifd/virtual"
)

// UID is the UID of every contactless card here.
const UID = "04 A2 9F 47 15 2B 80"

// Reader is a simulated reader that the running pcscd has open.
type Reader struct {
	Firmware *virtual.Firmware
	Slots    []string // pcscd's names
}

// Find waits until pcscd lists all slots of a firmware under names that hold name.
func Find(t testing.TB, name string, firmware *virtual.Firmware) Reader {
	t.Helper()
	slots := pcscd.WaitReaders(t, name, len(roles(firmware)))
	// pcscd numbers the interfaces of a hotplugged device in whatever order udev reports them.
	position := func(slot string) int {
		return slices.IndexFunc(firmware.Profile().Interfaces, func(in virtual.Interface) bool {
			return strings.Contains(slot, "["+in.Name+"]")
		})
	}
	slices.SortStableFunc(slots, func(a, b string) int { return position(a) - position(b) })
	return Reader{firmware, slots}
}

func roles(firmware *virtual.Firmware) (list []readers.Role) {
	for _, in := range firmware.Profile().Interfaces {
		for _, s := range in.Slots {
			list = append(list, s.Role)
		}
	}
	return list
}

// Insert puts a new card of the right kind into a slot, and waits until pcscd shows its ATR.
func (r Reader) Insert(t testing.TB, slot int) *isocard.Card {
	t.Helper()
	role := roles(r.Firmware)[slot]
	card := isocard.New(nil)
	if role == readers.Contactless {
		card = isocard.NewContactless(testutil.Hex(UID))
	}
	if err := r.Firmware.Insert(slot, card); err != nil {
		t.Fatal(err)
	}
	if role == readers.SAM {
		r.setSAM(t, slot, 1)
	}
	if atr := pcscd.WaitCard(t, r.Slots[slot]); !bytes.Equal(atr, card.ATR) {
		t.Fatalf("%s shows the ATR % X, want % X", r.Slots[slot], atr, card.ATR)
	}
	return card
}

// Remove takes a card out, and waits until pcscd shows that.
func (r Reader) Remove(t testing.TB, slot int) {
	t.Helper()
	if roles(r.Firmware)[slot] == readers.SAM {
		r.setSAM(t, slot, 0)
	}
	r.Firmware.Remove(slot)
	pcscd.WaitEmpty(t, r.Slots[slot])
}

// setSAM tells the driver what a SAM slot has no switch to tell.
func (r Reader) setSAM(t testing.TB, slot int, state byte) {
	t.Helper()
	answer, err := pcscd.Direct(t, r.Slots[slot]).Control(codes.SAMState, []byte{state})
	if err != nil || !bytes.Equal(answer, []byte{state}) {
		t.Fatalf("setting the SAM's state to %d: % X, %v", state, answer, err)
	}
}

const pyscard = `
import sys
from smartcard.System import readers
connection = next(r for r in readers() if str(r) == sys.argv[1]).createConnection()
connection.connect()
print(connection.transmit([0x80, 0xD2, 0, 0, 3, 7, 8, 9]))
`

// StockClients runs programs that know nothing of goifd against a slot.
func (r Reader) StockClients(t *testing.T, slot int) {
	name := r.Slots[slot]
	scan := pcscd.Watch(t, "pcsc_scan", "-n", "-q")
	scan.Wait(t, "Card removed")
	card := r.Insert(t, slot)
	scan.Wait(t, "Card inserted")
	scan.Wait(t, fmt.Sprintf("ATR: % X", card.ATR))

	all, err := pcscd.Context(t).Readers()
	if err != nil {
		t.Fatal(err)
	}
	// Without --card-driver, OpenSC first probes the card with a hundred APDUs.
	out := pcscd.Run(t, "opensc-tool", "--reader", strconv.Itoa(slices.Index(all, name)), "--card-driver", "default", "--send-apdu", "80D2000003C0FFEE00")
	if !strings.Contains(out, "(SW1=0x90, SW2=0x00):\nC0 FF EE") {
		t.Errorf("opensc-tool printed:\n%s", out)
	}
	replies := pcscd.Scriptor(t, name, "00 A4 00 00 02 3F 00", "00 A4 00 00 02 12 34")
	if want := []string{"6F 04 83 02 3F 00 90 00", "6A 82"}; !slices.Equal(replies, want) {
		t.Errorf("scriptor got %q, want %q", replies, want)
	}
	if out := pcscd.Run(t, pcscd.Python, "-c", pyscard, name); out != "([7, 8, 9], 144, 0)\n" {
		t.Errorf("pyscard printed %s", out)
	}

	r.Remove(t, slot)
	scan.Wait(t, "Card removed")
}

// EverySlot takes a card through each slot in turn: in, an APDU that only it sees, and out.
func (r Reader) EverySlot(t *testing.T) {
	for slot, role := range roles(r.Firmware) {
		if role == readers.Controller {
			continue
		}
		pcscd.WaitEmpty(t, r.Slots[slot])
		card := r.Insert(t, slot)
		connection := pcscd.Connect(t, r.Slots[slot])
		pcscd.Expect(t, connection, "80 40 00 00 04", "00 00 00 01 90 00")
		if card.Runs() != 1 {
			t.Errorf("the card in slot %d ran %d APDUs, want 1", slot, card.Runs())
		}
		if role == readers.Contactless {
			pcscd.Expect(t, connection, "FF CA 00 00 00", UID+" 90 00")
		}
		r.Remove(t, slot)
	}
}

// Echo returns an APDU whose data the test card sends back, and that reply.
func Echo(data []byte) (command, reply []byte) {
	command = []byte{0x80, 0xD2, 0, 0, byte(len(data))}
	if len(data) > 255 {
		command = []byte{0x80, 0xD2, 0, 0, 0, byte(len(data) >> 8), byte(len(data))}
	}
	return append(command, data...), slices.Concat(data, []byte{0x90, 0})
}

// LongAPDUs sends the two extended APDUs of the ACR1281 manuals, then the longest that there is.
func (r Reader) LongAPDUs(t *testing.T, slot int) {
	card := r.Insert(t, slot)
	defer r.Remove(t, slot)
	connection := pcscd.Connect(t, r.Slots[slot])
	var counting []byte
	for i := range 768 {
		counting = append(counting, byte(i))
	}
	for length, data := range map[int][]byte{263: counting[:256], 775: counting, 65542: isocard.Pattern(65535)} {
		command, reply := Echo(data)
		pcscd.ExpectBytes(t, connection, command, reply)
		if got := card.Last(); len(got) != length || !bytes.Equal(got, command) {
			t.Errorf("the APDU of %d bytes reached the card changed, with %d bytes", length, len(got))
		}
	}
	pcscd.ExpectBytes(t, connection, testutil.Hex("80 E0 00 00 00 00 00"), append(isocard.Pattern(65536), 0x90, 0))
}
