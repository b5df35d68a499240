//go:build vm

package vm

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"goifd/internal/rig/blefront"
	"goifd/internal/rig/gatt"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/blekey"
)

func demandingReader(t *testing.T, how gatt.Pairing) *bleRig {
	forgetAddedReaders(t)
	r := &bleRig{stack: gatt.Start(t)}
	r.server = r.stack.Serve(t)
	r.server.DemandPairing(t, how)
	return r
}

// addAndPair runs the tool until its short scan hears the reader.
func (r *bleRig) addAndPair(t *testing.T, typed string) (out string) {
	testutil.Eventually(t, "the scan finds the reader", func() bool {
		out, _ = pcscd.Try(t, typed, "goifd", "add", "bluetooth", "--scan", "1s")
		return strings.Contains(out, "Found")
	})
	if !strings.Contains(out, "Paired with the reader") || !r.server.Paired(t) {
		t.Fatalf("there is no bond after:\n%s", out)
	}
	return out
}

func TestBluetoothPairsANewReaderThatAsks(t *testing.T) {
	r := demandingReader(t, gatt.JustWorks)
	r.attach(t, blefront.Options{})
	d := pcscd.Prepare(t, pcscd.Options{})
	if out := r.addAndPair(t, ""); !strings.Contains(out, "Added") {
		t.Fatal(out)
	}
	if all, _ := r.front.KeyTries(); all > 0 {
		t.Errorf("the tool tried %d keys", all)
	}
	d.Start(t)
	r.reader = pcscd.WaitReaders(t, "", 1)[0]
	r.expectWorking(t)
}

func TestBluetoothPairsAnAddedReaderThatWantsAPasskey(t *testing.T) {
	r := demandingReader(t, gatt.WithPasskey)
	r.start(t, blefront.Options{}, "")
	address := r.server.Address

	r.daemon.WaitLog(t, "not paired", "goifd add bluetooth "+address)
	if lines := r.daemon.LogLines("another program"); len(lines) > 0 {
		t.Errorf("the log has %q", lines)
	}
	t.Run("the doctor names it", func(t *testing.T) { toolRefuses(t, "doctor", "(bluetooth-unpaired)", "goifd add bluetooth "+address) })

	if out := r.addAndPair(t, fmt.Sprintln(gatt.Passkey)); !strings.HasSuffix(out, "Paired with the reader.\n") || blekey.WantsPairing(address) {
		t.Errorf("the reader is still marked, or the tool went on:\n%s", out)
	}
	r.expectWorking(t)
	r.restartBlueZ(t, syscall.SIGTERM) // the bond outlasts it
}
