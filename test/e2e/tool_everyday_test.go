package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/watch"
)

// deskWithCards sets a virtual reader up as a new user does, with a card in two slots.
func deskWithCards(t *testing.T, o pcscd.Options) (d *pcscd.Daemon, folder string) {
	t.Helper()
	d, folder = freshMachine(t, o), setup.VirtualFolder+"/desk"
	toolSays(t, []string{"add", "virtual", "desk"}, `Added "Desk"`)
	toolSays(t, []string{"card", "new", "sle4442", folder + "/contact.card"})
	toolSays(t, []string{"card", "new", "mifare1k", "--uid", "04A1B2C3", folder + "/contactless.card"})
	giveToPCSCD(t, setup.StateFolder)
	d.Start(t)
	pcscd.WaitCard(t, pcscd.WaitReaders(t, "Desk", 3)[1])
	return d, folder
}

// giveToPCSCD does what StateDirectory does at each start of the service.
func giveToPCSCD(t *testing.T, path string) {
	t.Helper()
	pcscd.Run(t, "chown", "-R", fmt.Sprint(pcscd.UID()), path)
}

func TestToolSendsAPDUsInOneSession(t *testing.T) {
	deskWithCards(t, pcscd.Options{})
	toolRefuses(t, []string{"send", "FFCA000000"}, `(contactless): MIFARE Classic 1K`)
	toolSays(t, strings.Fields("send -r contactless ff ca 00 00 00"), "> FF CA 00 00 00\n< 04 A1 B2 C3 90 00  (success)\n")
	toolSays(t, []string{"send", "-r", "Virtual reader 00 01", "--json", "FFB0000410"}, `"status":"63 00","meaning":"the operation failed"`)

	const script = "FF A4 00 00 01 06\r\nFF 20 00 00 03 00 00 00 # wrong\r\nFF 20 00 00 03 FF FF FF\r\nFF D0 00 20 02 12 34\r\n"
	if out, err := pcscd.Try(t, script+"FF B\n", "goifd", "send", "-r", "contact"); err == nil || !strings.HasPrefix(out, "goifd: line 5") {
		t.Fatalf("a broken script: %v\n%s", err, out)
	}
	file := filepath.Join(t.TempDir(), "script")
	writeText(t, file, script)
	toolSays(t, []string{"send", "-r", "contact", "-f", file}, "(wrong code; tries left: 2)", "< 90 07  (the code is right)")
	if out, err := pcscd.Try(t, "FFB0002002", "goifd", "send", "-r", "contact"); err != nil || !strings.Contains(out, "< 12 34 ") {
		t.Fatalf("%v\n%s", err, out)
	}
}

func TestToolWatchesThroughReplugsAndRestarts(t *testing.T) {
	const ticket = `  "Desk 00 01"  MIFARE Classic 1K, UID 04 A1 B2 C3`
	d, folder := deskWithCards(t, pcscd.Options{})
	w, lines := pcscd.Watch(t, "goifd", "watch"), pcscd.Watch(t, "goifd", "watch", "--json", "-r", "contactless")
	w.Wait(t, `arrived  "Desk 00 00"  SLE4432 or SLE4442 memory card`+"\n")
	w.Wait(t, "arrived"+ticket)
	lines.Wait(t, `"event":"arrived","reader":"Desk 00 01","role":"contactless"`)

	noError(t, os.Rename(folder, folder+".away"))
	w.Wait(t, "removed"+ticket)
	lines.Wait(t, `"event":"removed"`)
	noError(t, os.Rename(folder+".away", folder))
	w.Wait(t, "arrived"+ticket)

	d.Stop(t, unix.SIGKILL)
	w.Wait(t, "removed"+ticket)
	w.Wait(t, "waiting for pcscd")
	d.Start(t)
	w.Wait(t, "arrived"+ticket)

	next := filepath.Join(setup.VirtualFolder, "next")
	toolSays(t, []string{"card", "new", "ultralight", "--uid", "04010203040506", next})
	noError(t, os.Rename(next, folder+"/contactless.card"))
	w.Wait(t, "removed"+ticket)
	w.Wait(t, `arrived  "Desk 00 01"  MIFARE Ultralight, UID 04 01 02 03 04 05 06`)
	lines.Wait(t, `"uid":"04 01 02 03 04 05 06"}`+"\n")
}

// libpcsclite 2.5 fails for good in a process that has met a pcscd with more slots than the present one.
func TestToolWatchOutlivesARestartWithFewerReaders(t *testing.T) {
	const ticket = `  "Desk 00 01"  MIFARE Classic 1K`
	d, _ := deskWithCards(t, pcscd.Options{})
	toolSays(t, []string{"add", "virtual", "second"})
	d.Restart(t)
	w := pcscd.Watch(t, "goifd", "watch", "-r", "Desk 00 01")
	w.Wait(t, "arrived"+ticket)
	toolSays(t, []string{"remove", "second"})
	d.Restart(t)
	w.Wait(t, "removed"+ticket)
	w.Wait(t, "arrived"+ticket)
}

func TestToolWatchReportsEachCardOnceAmidOtherPrograms(t *testing.T) {
	_, folder := deskWithCards(t, pcscd.Options{})
	var events []string
	seen := make(chan struct{}, 100)
	ctx, stop := context.WithCancel(t.Context())
	w := watch.Watcher{Choice: "contactless", Note: func(string) {}, Report: func(e watch.Event) error {
		events = append(events, fmt.Sprint(e.Change, " ", e.UID, e.Error))
		seen <- struct{}{}
		return nil
	}}
	ended := make(chan error, 1)
	go func() { ended <- w.Run(ctx) }()
	next := func() {
		testutil.Eventually(t, "an event comes", func() bool { return len(seen) > 0 })
		<-seen
	}
	next()
	// Each connection is an event in pcscd, and libpcsclite 2.5.1 can lose step at any.
	for range 10 {
		if out := toolSays(t, []string{"list"}); strings.Count(out, `"Desk 00 0`) != 3 {
			t.Error(out)
		}
	}
	noError(t, os.Remove(folder+"/contactless.card"))
	next()
	stop()
	if err := <-ended; err != nil || !slices.Equal(events, []string{"arrived 04 A1 B2 C3", "removed 04 A1 B2 C3"}) {
		t.Errorf("%q, %v", events, err)
	}
}

func TestToolGivesTheCauseOfAVirtualCardThatDoesNotShow(t *testing.T) {
	_, folder := deskWithCards(t, pcscd.Options{})
	contact, ticket := folder+"/contact.card", folder+"/ticket.card"
	bothSay := func(id, cause string) {
		t.Helper()
		testutil.Eventually(t, "list says "+cause, func() bool { return strings.Contains(toolSays(t, []string{"list"}), cause) })
		doctorFinds(t, id+": "+cause)
	}
	noError(t, os.Rename(folder+"/contactless.card", ticket))
	bothSay("card-misnamed", "ticket.card is in no slot, since its name is not contactless.card")
	noError(t, os.Rename(ticket, contact))
	bothSay("card-file", "a card of type mifare1k does not fit the contact slot")
	writeText(t, contact, "format = 1\ntype = sle442\n")
	bothSay("card-file", `line 2: unknown card type "sle442"`)
	noError(t, errors.Join(os.Remove(contact), os.Symlink("ticket.card", contact)))
	bothSay("card-file", "is a link to ticket.card, which does not exist")
	toolSays(t, []string{"card", "new", "sle4442", ticket})
	doctorFinds(t)
}

func TestToolAddMeetsAPastedNameAndAnEmptyOne(t *testing.T) {
	freshMachine(t, pcscd.Options{})
	toolRefuses(t, []string{"add", "virtual", ""}, "the name is empty")
	toolSays(t, []string{"add", "usb", "072f:2224", "--name", "ACS ACR1281 1S Dual Reader [ACR1281 1S Dual Reader] (0042) 00 01"},
		"Warning", `--name "ACS ACR1281 1S Dual Reader"`)
	toolSays(t, []string{"remove", "072f:2224"})
	if out := toolSays(t, []string{"add", "usb", "072f:2224", "--name", "ACS ACR1281 1S Dual Reader"}); strings.Contains(out, "Warning") {
		t.Error(out)
	}
}

func TestToolAddsReadersAtOnceAndWarnsOfNewNumbers(t *testing.T) {
	d := freshMachine(t, pcscd.Options{})
	var adding sync.WaitGroup
	for range 3 {
		folder := t.TempDir()
		adding.Go(func() {
			if out, err := pcscd.Try(t, "", "goifd", "add", "virtual", folder); err != nil {
				t.Error(out)
			}
		})
	}
	adding.Wait()
	toolSays(t, []string{"add", "virtual", "desk"})
	toolSays(t, []string{"remove", "Virtual reader #2"}, "Warning", `"Virtual reader #3 02 00" becomes "Virtual reader #3 01 00"`, `"Desk 03 00" becomes "Desk 02 00"`)
	d.Start(t)
	pcscd.WaitReaders(t, "Desk 02", 3)
	if out := toolSays(t, []string{"remove", "desk"}, `Removed "Desk"`); strings.Contains(out, "Warning") {
		t.Error(out)
	}
}
