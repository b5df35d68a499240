//go:build vm

package vm

import (
	"fmt"
	"slices"
	"testing"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/rig/usbip"
	"goifd/internal/tool/pcsc"
	"goifd/internal/wire/codes"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

// The vendor's own driver is the check on our model of the vendor's firmware.
func TestAcsccidGetsWhatGoifdGets(t *testing.T) {
	var transcripts [2][]string
	for i, driver := range []pcscd.Bundle{pcscd.Acsccid, pcscd.Goifd} {
		if !t.Run(string(driver), func(t *testing.T) { transcripts[i] = exerciseACR1281U(t, driver) }) {
			return
		}
	}
	for i, theirs := range transcripts[0][:min(len(transcripts[0]), len(transcripts[1]))] {
		if ours := transcripts[1][i]; ours != theirs {
			t.Errorf("acsccid: %.200s\n  goifd: %.200s", theirs, ours)
		}
	}
}

// exerciseACR1281U returns every answer that a client gets. Each call must succeed.
func exerciseACR1281U(t *testing.T, driver pcscd.Bundle) (transcript []string) {
	note := func(what string, answer []byte, err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("%s: %v", what, err)
		}
		transcript = append(transcript, fmt.Sprintf("%s: % X", what, answer))
	}
	firmware := virtual.New(virtual.ACR1281U("532.02"))
	if err := firmware.Insert(2, isocard.New([]byte(isocard.ATRT0))); err != nil {
		t.Fatal(err)
	}
	pcscd.Start(t, pcscd.Options{Bundles: []pcscd.Bundle{driver}})
	usbip.Plug(t, usbdev.Of(firmware, usbdev.Options{}))
	r := suite.Find(t, "ACR1281", firmware)

	reader := pcscd.Direct(t, r.Slots[0])
	for _, command := range []string{"18 00", "29 01 03", "29 00", "23 00", "2B 00", "09 00"} {
		answer, err := reader.Control(codes.EscapePrefixed, testutil.Hex(command))
		note("code 2079, "+command, answer, err)
		answer, err = reader.Control(codes.Escape, testutil.Hex("E0 00 00 "+command))
		note("code 3500, "+command, answer, err)
	}
	for slot, name := range r.Slots {
		commands := []string{"00 A4 00 00 02 3F 00", "00 84 00 00 08", "00 20 00 01 01 00", "80 E0 00 00 00", "80 30 00 00", "00 FE 00 00"}
		lengths := []int{1, 52, 255}
		if slot < 2 {
			r.Insert(t, slot)
			lengths = append(lengths, 256, 768, 4000)
		}
		if slot == 1 {
			commands = append(commands, "FF CA 00 00 00", "FF CA 01 00 00")
		}
		card := pcscd.Connect(t, name)
		status, err := card.Status()
		note(fmt.Sprint("protocol and ATR of slot ", slot), slices.Insert(status.ATR, 0, byte(status.Protocol)), err)
		for _, command := range commands {
			answer, err := card.Transmit(testutil.Hex(command))
			note(command, answer, err)
		}
		for _, length := range lengths {
			command, reply := suite.Echo(isocard.Pattern(length))
			pcscd.ExpectBytes(t, card, command, reply)
		}
		note("reset", nil, card.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Reset))
		answer, err := card.Transmit(testutil.Hex("00 20 00 01"))
		note("tries left", answer, err)
		if slot < 2 {
			r.Remove(t, slot)
		}
	}
	return transcript
}
