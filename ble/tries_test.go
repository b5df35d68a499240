package ble

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/blefront"
	"goifd/internal/rig/testutil"
	"goifd/internal/settings/blekey"
)

func TestAKeyThatAnotherHostChangedGetsTwoTries(t *testing.T) {
	for name, reaction := range map[string]blefront.Reaction{"silence": blefront.StaySilent, "hanging up": blefront.HangUp} {
		t.Run("refused by "+name, func(t *testing.T) {
			r := newRig(t, "V1.20", blefront.Options{WrongKey: reaction})
			r.open()
			r.must(blekey.Change(r.escape, blekey.Factory(), blekey.Key(hex(wrongKey))))
			r.patience = short
			testutil.Eventually(t, "two keys are tried", func() bool {
				_ = r.try()
				_, wrong := r.front.KeyTries()
				return wrong >= 2
			})
			expectText(t, r.try(), "may be a refusal", "not tried again", "key_file")
			record, err := blekey.ReadRecord(r.address.String())
			r.must(err)
			expectText(t, record.Check(blekey.Factory()), "not tried again")
			r.expectTries(3, 2)
			r.patience = long
			r.useKey(wrongKey)
			r.must(r.try())
		})
	}
}

func TestALowBatteryDoesNotBarTheRightKey(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{})
	for range 2 { // with a new key, then with one that has worked
		r.front.SetBattery(0)
		for range 8 {
			expectText(t, r.try(), "07h (low battery)", "charge")
		}
		r.front.SetBattery(0xFE)
		r.must(r.try())
	}
}

// dialAndPower dials, and powers the card if it gets so far.
func (r *rig) dialAndPower(age time.Duration) error {
	link, err := r.dial(r.Context())
	if err != nil {
		return err
	}
	defer link.Transport.Close()
	link.Transport.(*transport).tally.began = time.Now().Add(-age)
	r.must(link.Transport.Send(ccidMessage(byte(powerOn), "000000", nil)))
	_, err = link.Transport.Receive(time.Now().Add(long))
	return err
}

func TestError08hEndsTheRedialling(t *testing.T) {
	for name, kind := range map[string]frameType{"the first command": getPresence, "the version query": escape, "a card command": powerOn} {
		t.Run("to "+name, func(t *testing.T) {
			r := newRig(t, "V1.20", blefront.Options{WrongSessionKey: blefront.FailAuthentication})
			r.front.Reject(byte(kind))
			for range 10 {
				expectText(t, r.dialAndPower(0), "08h")
			}
			path := blekey.RecordPath(r.address.String())
			expectText(t, r.try(), "3 encrypted commands", "not dialled again", path)
			if heard := r.front.Heard(); bytes.Count(heard, []byte{byte(kind)}) > 3 || r.connects > 3 {
				t.Errorf("%d connections, with the commands % X", r.connects, heard)
			}
			r.front.Reject(0)
			r.must(os.Remove(path))
			r.must(r.dialAndPower(0))
		})
	}
}

func TestASoundLinkClearsTheErrors08h(t *testing.T) {
	r := newRig(t, "V1.20", blefront.Options{HostHalfFirst: true, WrongSessionKey: blefront.FailAuthentication})
	expect08h := func(age time.Duration) {
		t.Helper()
		r.front.Reject(byte(powerOn))
		if err := r.dialAndPower(age); !errors.Is(err, authFailed) {
			t.Fatalf("got %v", err)
		}
		r.front.Reject(0)
	}
	for range 3 {
		r.must(r.dialAndPower(0))
		expect08h(0)
		expect08h(0)
	}
	for range 5 {
		expect08h(2 * soundAfter)
	}
}

func TestSleepIsRoutineAndALostLinkIsNot(t *testing.T) {
	for want, end := range map[bool]func(*blefront.Reader){
		true: func(r *blefront.Reader) { r.Sleep(); r.HangUp() }, false: (*blefront.Reader).HangUp,
	} {
		r := ready(t, "V1.20")
		end(r.front)
		var routine interface{ Routine() bool }
		if err := next(t, r.watch()); errors.As(err, &routine) != want || errors.Is(err, ccid.ErrClosed) {
			t.Errorf("%v: want it routine: %t", err, want)
		}
	}
}
