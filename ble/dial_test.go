package ble

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/blefront"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/blekey"
	"goifd/readers"
)

const wrongKey = "00112233445566778899AABBCCDDEEFF"

func TestDialDescribesTheReader(t *testing.T) {
	r := ready(t, "V1.20")
	link := r.reader.Link()
	if link.Model != readers.ACR3901U || link.Serial != "RR305-000001" || link.Identity != "ble:AA:BB:CC:DD:EE:FF" || !link.Events {
		t.Errorf("got %+v", link)
	}
	r.expectTries(1, 0)
}

func TestARefusedKeyIsTriedOnce(t *testing.T) {
	for name, reaction := range map[string]blefront.Reaction{"by an error": blefront.SendError, "by silence": blefront.StaySilent} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "V1.20", blefront.Options{WrongKey: reaction})
			r.useKey(wrongKey)
			if reaction == blefront.StaySilent {
				r.patience = short
			}
			var first error
			testutil.Eventually(t, "the key is tried", func() bool {
				first = r.try()
				all, _ := r.front.KeyTries()
				return all > 0
			})
			expectText(t, first, "refused the master key", "not tried again", "key_file", blekey.RecordPath(r.address.String()))
			r.connects, r.patience = 0, long
			r.useKey(strings.ToLower(wrongKey)) // the same key in a new file
			for range 10 {
				if err := r.try(); err == nil || err.Error() != first.Error() {
					t.Fatalf("got %v", err)
				}
			}
			if r.expectTries(1, 1); r.connects != 0 {
				t.Errorf("the reader was woken %d times for nothing", r.connects)
			}
			if all := strings.ToUpper(r.lines.String() + first.Error()); strings.Contains(all, "8899AA") || strings.Contains(all, "88 99 AA") {
				t.Errorf("the key shows in: %s", all)
			}
			r.keyFile = ""
			r.must(r.try())
		})
	}
}

func TestDeletingTheRecordAllowsOneMoreTry(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	r.useKey(wrongKey)
	for range 6 {
		expectText(t, r.try(), "refused the master key")
		expectText(t, r.try(), "refused the master key")
		r.must(os.Remove(blekey.RecordPath(r.address.String())))
	}
	expectText(t, &r.lines, "08h (authentication failed)")
	r.keyFile = ""
	expectText(t, r.try(), "locked for good")
	r.expectTries(6, 6)
}

func TestManyWrongKeysLeaveTheLastTry(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	for i := range 10 {
		r.useKey(fmt.Sprintf("%032X", i))
		expectText(t, r.try(), "for good")
	}
	r.expectTries(5, 5)
}

func TestAReaderThatHangsUpOnAWrongKeyGetsTwoTries(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{WrongKey: blefront.HangUp})
	r.useKey(wrongKey)
	for range 10 {
		_ = r.try()
	}
	expectText(t, r.try(), "may be a refusal", "not tried again")
	r.expectTries(2, 2)
}

func TestAFlakyLinkDoesNotBarTheRightKey(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	for range 10 {
		for _, lost := range []frameType{readerChallenge, readerChallenge, readerProof, readerChallenge} {
			r.front.HangUpInsteadOf(byte(lost))
			if err := r.try(); !errors.Is(err, errLinkLost) {
				t.Fatalf("got %v", err)
			}
		}
		r.must(r.try())
	}
}

func TestTheTryIsOnTheDiskBeforeTheReaderJudgesIt(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	during := make(chan string, 1)
	r.tamperOnce(readerProof, func(frame []byte) [][]byte {
		content, _ := os.ReadFile(blekey.RecordPath(r.address.String()))
		during <- string(content)
		return blefront.Pieces(frame)
	})
	r.must(r.try())
	expectText(t, next(t, during), `"tries"`)
	if after, err := os.ReadFile(blekey.RecordPath(r.address.String())); err != nil || strings.Contains(string(after), `"tries"`) {
		t.Errorf("after the success the record is %s, %v", after, err)
	}
}

func TestNoKeyIsTriedUnlessTheTryIsRecorded(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	folder := os.Getenv(blekey.FolderVariable)
	r.tamperOnce(readerChallenge, func(frame []byte) [][]byte {
		_ = os.Remove(folder) // at the last moment
		return blefront.Pieces(frame)
	})
	expectText(t, r.try(), "cannot be recorded", folder, blekey.FolderVariable)

	r.must(os.Symlink(filepath.Join(folder+"-missing", "below"), folder))
	expectText(t, r.try(), "cannot be recorded", folder)
	if r.expectTries(0, 0); r.connects != 1 {
		t.Errorf("%d connections, want 1", r.connects)
	}
}

func TestAReaderThatCannotProveTheKeyIsRefused(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{Impostor: true})
	for range 3 {
		expectText(t, r.try(), "did not prove")
	}
	expectText(t, &r.lines, "failed to prove")
	r.expectTries(1, 0)
	r.expectHeard("")
}

func TestAKeyFileThatEveryoneCanReadIsNotUsed(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	r.useKey(strings.Repeat("FF", 16))
	r.must(os.Chmod(r.keyFile, 0o644))
	expectText(t, r.try(), "everyone can read", "chmod")
	r.expectTries(0, 0)
	r.must(os.Chmod(r.keyFile, 0o640))
	r.must(r.try())
}

func TestTheOtherSessionKeyOrderIsFoundAndRemembered(t *testing.T) {
	for name, c := range map[string]struct {
		reaction blefront.Reaction
		failures int
	}{
		"an error":                  {blefront.SendError, 0},
		"silence":                   {blefront.StaySilent, 0},
		"the end of the link":       {blefront.HangUp, 1},
		"the end of authentication": {blefront.EndSession, 1},
	} {
		t.Run("the wrong order draws "+name, func(t *testing.T) {
			r := newRig(t, "V1.20", blefront.Options{HostHalfFirst: true, WrongSessionKey: c.reaction})
			if c.reaction == blefront.StaySilent {
				r.patience = 3 * short
			}
			for range c.failures {
				expectText(t, r.try(), "neither form of the session key")
			}
			r.must(r.try())
			r.patience = long
			before := strings.Count(r.lines.String(), "not confirmed")
			r.open()
			r.powerOn()
			r.expect(hex(debit), hex("00000001 9000"))
			if strings.Count(r.lines.String(), "not confirmed") != before {
				t.Errorf("the order was not remembered:\n%s", &r.lines)
			}
		})
	}
}

func TestTheMasterKeyIsChangedOverTheLink(t *testing.T) {
	r := ready(t, "V1.20")
	key := blekey.Key(hex(wrongKey))
	r.must(blekey.Change(r.escape, blekey.Factory(), key))
	r.expect(hex(nothing), hex("9000"))
	expectText(t, r.try(), "refused the master key")
	r.useKey(wrongKey)
	r.open()
	r.expectTries(3, 1)
}

func TestCancellingEndsTheHandshake(t *testing.T) {
	for _, at := range []frameType{readerChallenge, readerProof, presenceReply, escapeReply} {
		r := newRig(t, "V1.20", blefront.Options{})
		r.patience *= 1000
		ctx, cancel := context.WithCancel(t.Context())
		r.tamperOnce(at, func([]byte) [][]byte { cancel(); return nil })
		if _, err := r.dial(ctx); !errors.Is(err, context.Canceled) {
			t.Errorf("at %02X: got %v", at, err)
		}
		r.must(r.try())
	}
}

func TestTheLinkOutlivesTheContextOfItsDial(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	ctx, cancel := context.WithCancel(t.Context())
	link, err := r.dial(ctx)
	r.must(err)
	defer link.Transport.Close()
	cancel()
	r.must(link.Transport.Send(ccidMessage(0x65, "000000", nil)))
	expectMessage(t, link.Transport, ccidMessage(0x81, "010000", nil))
}

func TestAnotherKindOfDeviceIsNamed(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	r.lacks = commandsUUID
	expectText(t, r.try(), "not an ACR3901U-S1", "check the address")
}

func TestDiallingLeavesNoDescriptorOpen(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	count := func() int {
		r.front.HangUp()
		entries, err := os.ReadDir("/proc/self/fd")
		r.must(err)
		return len(entries)
	}
	r.must(r.try())
	before := count()
	for _, r.lacks = range []string{repliesUUID, statusUUID, commandsUUID, batteryUUID, ""} {
		r.front.HangUpInsteadOf(byte(escapeReply))
		_ = r.try()
		_ = r.try()
	}
	testutil.Eventually(t, "all descriptors are closed", func() bool { return count() <= before })
}

func TestAReaderThatAsksForPairingIsNamedAndLeftAlone(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	address := r.address.String()
	r.unpaired = true
	for range 3 {
		expectText(t, r.try(), "not paired", "sudo goifd add bluetooth "+address)
	}
	if r.expectTries(0, 0); r.connects != 1 || !blekey.WantsPairing(address) {
		t.Errorf("%d connections; marked: %t", r.connects, blekey.WantsPairing(address))
	}
	// Another tool pairs it, and time passes.
	r.unpaired = false
	marks, _ := filepath.Glob(filepath.Join(os.Getenv(blekey.FolderVariable), "*.unpaired"))
	r.must(os.Chtimes(marks[0], time.Time{}, time.Now().Add(-time.Hour)))
	if r.must(r.try()); blekey.WantsPairing(address) {
		t.Error("the mark stays")
	}
}
