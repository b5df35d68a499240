//go:build vm

package vm

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"goifd/ble"
	"goifd/cards/chips"
	"goifd/internal/base/logging"
	"goifd/internal/card/family"
	"goifd/internal/card/isocard"
	"goifd/internal/linux/bluez"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/gatt"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/blekey"
	"goifd/internal/settings/config"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	"goifd/virtual"
)

// bleRig is pcscd, and a reader with a card on the far side of BlueZ.
type bleRig struct {
	stack    *gatt.Stack
	server   *gatt.Server
	firmware *virtual.Firmware
	front    *blefront.Reader
	card     *isocard.Card
	daemon   *pcscd.Daemon
	reader   string
}

func (r *bleRig) attach(t *testing.T, o blefront.Options) {
	t.Setenv(blekey.FolderVariable, t.TempDir())
	r.firmware = virtual.New(blefront.Profile("V1.20"))
	r.card = isocard.New(nil)
	r.insert(t, r.card)
	r.front = blefront.New(r.firmware.Interface(0), o)
	r.server.Attach(t, r.front)
}

func (r *bleRig) start(t *testing.T, o blefront.Options, settings string) {
	r.attach(t, o)
	r.daemon = pcscd.Start(t, pcscd.Options{
		Readers: []pcscd.Entry{{Name: "Handheld", Device: "ble:" + r.server.Address}}, Settings: settings,
	})
	r.reader = pcscd.WaitReaders(t, "Handheld", 1)[0]
}

func (r *bleRig) insert(t *testing.T, card virtual.Card) {
	if err := r.firmware.Insert(0, card); err != nil {
		t.Fatal(err)
	}
}

func (r *bleRig) expectWorking(t *testing.T) {
	t.Helper()
	pcscd.Expect(t, pcscd.Connect(t, r.reader), "80 D2 00 00 02 CA FE 00", "CA FE 90 00")
}

func TestBluetooth(t *testing.T) {
	r := &bleRig{stack: gatt.Start(t)}
	r.server = r.stack.Serve(t)
	ok := t.Run("with the factory key", func(t *testing.T) {
		r.start(t, blefront.Options{}, "")
		for _, step := range []struct {
			name string
			run  func(*testing.T)
		}{
			{"a short APDU", r.expectWorking}, {"600 bytes each way", r.longAPDUs}, {"escapes and battery", r.escapes},
			{"card removal", r.removal}, {"an SLE4442 write", r.memoryCard}, {"a scan", r.scan}, {"a second host program", r.rival},
			{"a dropped link", r.droppedLink}, {"BlueZ restarts", r.blueZRestarts}, {"pcscd is killed", r.pcscdKilled},
			{"sleep", r.sleep}, {"pcscd's first client", r.firstClient},
		} {
			if !t.Run(step.name, step.run) {
				return
			}
		}
	})
	if !ok {
		return
	}
	t.Run("a wrong key is tried once", r.wrongKey)
	t.Run("a hung BlueZ blocks nothing", r.hungBlueZ)
}

func (r *bleRig) longAPDUs(t *testing.T) {
	data := isocard.Pattern(600)
	command := slices.Concat(testutil.Hex("80 D2 00 00 00 02 58"), data, testutil.Hex("02 58"))
	pcscd.ExpectBytes(t, pcscd.Connect(t, r.reader), command, append(data, 0x90, 0))
	if !bytes.Equal(r.card.Last(), command) {
		t.Errorf("the card got % X", r.card.Last())
	}
}

func (r *bleRig) escapes(t *testing.T) {
	direct := pcscd.Direct(t, r.reader)
	for command, want := range map[string]string{
		"02 00": "82 0A", "03 00": "83 10", "04 00": "84 05 56 31 2E 32 30", "0D 01 04": "8D 01 00", "0E 00": "8E 06", "08 01 03": "88 01 00", "09 00": "89 01",
	} {
		if got, err := direct.Control(codes.Escape, testutil.Hex(command)); err != nil || !bytes.HasPrefix(got, testutil.Hex(want)) {
			t.Errorf("%s gives % X, %v; want %s", command, got, err, want)
		}
	}
	for _, want := range []byte{0xFE, 0x40} {
		testutil.Eventually(t, "the battery level shows", func() bool {
			level, _ := direct.Attribute(codes.Battery)
			return bytes.Equal(level, []byte{want})
		})
		r.front.SetBattery(0x40)
	}
}

func (r *bleRig) removal(t *testing.T) {
	card := pcscd.Connect(t, r.reader)
	r.firmware.Remove(0)
	pcscd.WaitEmpty(t, r.reader)
	if reply, err := card.Transmit(testutil.Hex("80 30 00 00")); !errors.Is(err, pcsc.ErrRemovedCard) {
		t.Errorf("got % X, %v", reply, err)
	}
}

func (r *bleRig) memoryCard(t *testing.T) {
	r.insert(t, chips.New(family.ByName("sle4442").New(), nil))
	card := pcscd.Connect(t, r.reader)
	pcscd.Expect(t, card, "FF A4 00 00 01 06", "90 00")
	pcscd.Expect(t, card, "FF 20 00 00 03 FF FF FF", "90 07")
	pcscd.Expect(t, card, "FF D0 00 40 04 DE AD BE EF", "90 00")
	pcscd.Expect(t, card, "FF B0 00 40 04", "DE AD BE EF 90 00")
	r.firmware.Remove(0)
	pcscd.WaitEmpty(t, r.reader)
	r.insert(t, r.card)
}

func (r *bleRig) scan(t *testing.T) {
	if name, err := bluez.CheckAdapter(t.Context(), ""); name != r.stack.HostAdapter() {
		t.Errorf("the adapter is %q, %v", name, err)
	}
	found, err := bluez.Scan(t.Context(), "", time.Second)
	if err != nil || len(found) != 1 || found[0].Address != r.server.Address || !found[0].IsACR3901() {
		t.Errorf("found %+v, %v", found, err)
	}
}

func (r *bleRig) rival(t *testing.T) {
	address, err := ble.ParseAddress(r.server.Address)
	if err == nil {
		_, err = ble.Dial(t.Context(), address, config.Default(), logging.Logger{})
	}
	if err == nil || !strings.Contains(err.Error(), "is using the reader") {
		t.Errorf("got %v", err)
	}
	r.expectWorking(t)
}

func (r *bleRig) droppedLink(t *testing.T) {
	card, debit := pcscd.Connect(t, r.reader), testutil.Hex("80 40 00 00 00")
	r.front.HangUpInsteadOf(0x11)
	if reply, err := card.Transmit(debit); err == nil {
		t.Fatalf("got % X", reply)
	}
	r.daemon.WaitLog(t, "the Bluetooth link was lost")
	pcscd.WaitEmpty(t, r.reader)
	pcscd.ExpectBytes(t, pcscd.Connect(t, r.reader), debit, testutil.Hex("00 00 00 02 90 00"))
}

func (r *bleRig) sleep(t *testing.T) {
	r.daemon.Restart(t) // or the last outage would hide this one's errors
	r.expectWorking(t)
	before := len(r.daemon.LogLines("goifd: "))
	r.server.SetInReach(false)
	r.front.Sleep()
	pcscd.WaitEmpty(t, r.reader)
	testutil.Eventually(t, "the driver has hung up", func() bool { return !r.server.Linked() })
	r.front.Wake()
	r.server.SetInReach(true)
	r.expectWorking(t)
	if lines := r.daemon.LogLines("goifd: ")[before:]; len(lines) > 0 {
		t.Errorf("errors were logged: %q", lines)
	}
}

func (r *bleRig) blueZRestarts(t *testing.T) {
	r.restartBlueZ(t, syscall.SIGTERM)
	r.restartBlueZ(t, syscall.SIGKILL)
}

func (r *bleRig) restartBlueZ(t *testing.T, signal syscall.Signal) {
	r.server.SetInReach(false) // until its services are registered again
	r.stack.StopBlueZ(signal)
	pcscd.WaitEmpty(t, r.reader)
	r.daemon.WaitLog(t, "BlueZ is not running")
	r.stack.StartBlueZ(t)
	if !r.server.Cached(t) {
		t.Error("BlueZ started with no cached handles")
	}
	r.server.Register(t)
	r.server.SetInReach(true)
	r.expectWorking(t)
}

func (r *bleRig) pcscdKilled(t *testing.T) {
	r.daemon.Stop(t, syscall.SIGKILL)
	r.daemon.Start(t)
	r.expectWorking(t)
}

// firstClient looks once after each start, as the program that starts pcscd does. pcscd's wait is
// bounded, and a crowded machine may miss it, so there may be several starts.
func (r *bleRig) firstClient(t *testing.T) {
	testutil.Eventually(t, "a start of pcscd shows the card at once", func() bool {
		r.daemon.Stop(t, syscall.SIGINT)
		testutil.Eventually(t, "the link has ended", func() bool { return !r.server.Linked() })
		r.daemon.Start(t)
		state, err := pcscd.Context(t).State(r.reader)
		testutil.Must(t, err)
		return state.State.Has(pcsc.StatePresent)
	})
}

func (r *bleRig) wrongKey(t *testing.T) {
	const wrong = "00112233445566778899AABBCCDDEEFF"
	keyFile := filepath.Join(t.TempDir(), "key")
	setKey := func(digits string) {
		if err := os.WriteFile(keyFile, []byte(digits), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	setKey(wrong)
	// This reader also has the session key that the driver does not expect.
	r.start(t, blefront.Options{HostHalfFirst: true}, "key_file = \""+keyFile+"\"\n")
	for run := 1; run <= 2; run++ {
		testutil.Eventually(t, "the refusal is logged", func() bool {
			return len(r.daemon.LogLines("refused the master key", "not tried again")) == run
		})
		pcscd.WaitEmpty(t, r.reader)
		if run == 1 {
			r.daemon.Restart(t)
		}
	}
	setKey(strings.Repeat("FF", 16))
	r.expectWorking(t)
	if _, wrongKeys := r.front.KeyTries(); wrongKeys != 1 || strings.Contains(strings.ToUpper(r.daemon.Log()), wrong[16:]) {
		t.Errorf("%d wrong keys were tried, or the log shows the key", wrongKeys)
	}
}

func (r *bleRig) hungBlueZ(t *testing.T) {
	defer r.stack.Freeze(t)()
	r.start(t, blefront.Options{}, "")
	pcscd.WaitEmpty(t, r.reader)
	// Had opening or closing waited for BlueZ, the wait's end would be in the log.
	if status := r.daemon.Stop(t, syscall.SIGINT); status < 0 || len(r.daemon.LogLines("goifd: ")) > 0 {
		t.Errorf("pcscd ended with status %d, or waited", status)
	}
}
