package presence

import (
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/testutil"
)

func TestMain(m *testing.M) { testutil.SeededMain(m) }

var (
	contact     = Kind{}
	contactless = Kind{Contactless: true}
	activating  = Kind{Activates: true}
	sam         = Kind{SAM: true}
)

// words are the steps of a script. A duration lets time pass.
var words = map[string][]Event{
	"in": {NoticeIn}, "out": {NoticeOut}, "busy": {CannotAsk}, "extends": {CardWorks},
	"active": {StatusSent, StatusActive}, "inactive": {StatusSent, StatusInactive}, "absent": {StatusSent, StatusAbsent},
	"asks": {StatusSent}, "=active": {StatusActive}, "missing": {StatusSent, NoSuchSlot},
	"on": {PowerOnSent, PoweredOn}, "on(": {PowerOnSent}, ")": {PoweredOn}, "tag": {PowerOnSent, PoweredOnContactless},
	"off": {PowerLost}, "mute": {PowerOnSent, PowerLost, SAMEmpty}, "42": {RefusedAbsent}, "look": {SAMLookAgain},
	"down": {LinkDown}, "open": {Opened}, "present?": {Answered}, "616": {ToldEmpty}, "poll(": {PollBegan}, ")poll": {PollEnded}, "stop": {PollStopped},
}

func TestScripts(t *testing.T) {
	// A result lists what holds, and an x for each removal.
	for _, c := range []struct {
		name         string
		kind         Kind
		script, want string
	}{
		{"an insertion is asked about", contact, "absent in", "ask"},
		{"and then shows", contact, "absent in inactive", "card visible news"},
		{"the start-up notice during the power-on", contact, "inactive on( 16ms in 84ms ) active", "card visible news"},
		{"the same on an antenna", contactless, "inactive on( 16ms in 84ms ) active", "card visible news"},
		{"the start-up notice before the power-on", contact, "inactive 10ms in inactive on", "card visible news"},
		{"the start-up notice after it", contactless, "inactive on 255ms in active", "card visible news"},
		{"a bounce during a tap's power-on", contactless, "absent in inactive on( out in ) active", "card visible news"},
		{"a stale removal is forgotten", activating, "active on 2s out active 500ms active 9s in active", "card visible news"},
		{"a stale removal", contact, "inactive on 2s out active", "card visible news"},
		{"is checked once more", contact, "inactive on 2s out active 500ms", "card visible ask news"},
		{"and no more", contact, "inactive on 2s out active 500ms active 9s", "card visible news"},
		{"a stale insertion", contact, "inactive on 2s in active", "card visible news"},
		{"a stale pair", contact, "inactive on 2s out in active", "card visible news"},
		{"a stale removal on an antenna holds commands", contactless, "inactive on 2s out active", "card visible wait news"},
		{"for a while", contactless, "inactive on 2s out active 500ms active", "card visible news"},
		{"an ACR122U's notices with no card", contactless, "absent in absent out absent 500ms absent 9s", ""},
		{"a status that trails its notice", contactless, "absent in absent 500ms inactive", "card visible news"},
		{"a notice that overtakes a reply", contact, "inactive on 2s asks out =active", "card visible ask news"},

		{"a removal", contact, "inactive on out absent", "x news"},
		{"a refusal", contact, "inactive on 42", "x ask news"},
		{"a swap", contact, "inactive on 2s in inactive", "x card news"},
		{"a swap with no notice", contact, "inactive on inactive", "x card news"},
		{"its late notices are no second swap", contactless, "inactive on 2s inactive on out active in active", "x card news"},
		{"a swap without power", contact, "inactive on off 2s in inactive", "x card news"},
		{"a mute card is swapped", contact, "inactive on( off 2s in inactive", "x card news"},
		{"a hidden swap", contactless, "inactive on 2s in", "x ask news"},
		{"a hidden swap in two notices", contactless, "inactive on 2s out active 16ms in active", "x card news"},
		{"even at start-up", contactless, "inactive on out in active", "x card news"},
		{"or just after the start-up notice", contactless, "inactive in inactive on in active", "x card news"},
		{"or just after a tap", contactless, "absent in inactive on in active", "x card news"},
		{"an antenna known by the ATR", contact, "inactive tag 2s in active", "x card news"},
		{"a slot seen to activate cards", contact, "absent in active on 2s in active", "x card news"},
		{"one that only says so", activating, "active on 2s out in active", "x card news"},
		{"a token's stale insertion", activating, "active on 2s in active", "card visible news"},
		{"a reader that cannot be asked", contact, "inactive on 2s out 800ms busy", "x ask news"},
		{"but shows the card at work", contact, "inactive on 2s out 300ms extends 500ms busy", "card visible ask news"},
		{"a slot that does not exist", contact, "missing in", ""},
		{"a broken link", contact, "inactive on down", "x news"},

		{"a SAM is probed whatever the status", sam, "absent", "probe"},
		{"and then stays", sam, "absent on absent inactive off absent", "card visible news"},
		{"an empty SAM slot is left alone", sam, "inactive mute inactive", ""},
		{"until a client asks", sam, "inactive mute look", "probe"},
		{"or its switch closes", sam, "absent mute inactive", "probe"},
		{"a SAM that loses power", sam, "inactive on active inactive", "x probe news"},
		{"a SAM whose switch opens", sam, "inactive on out absent", "x news"},

		{"a poll has no news of a shown card", contact, "inactive open present? poll(", "card visible"},
		{"a client sees the card before the event thread", contact, "absent open present? inactive present? poll(", "card visible news"},
		{"a stop is remembered", contact, "absent stop poll(", "news"},
		{"once", contact, "absent stop poll( )poll poll(", ""},
		{"clients cannot swallow a removal", contact, "inactive on poll( inactive )poll present? present? 1s", "x card"},
		{"the slot stays empty for 20 ms", contact, "inactive on poll( inactive )poll 1s poll( 20ms", "x card"},
		{"and then shows the card", contact, "inactive on poll( inactive )poll poll( 50ms", "x card visible news"},
		{"a swap before the first poll", contact, "inactive present? on inactive present? 1s poll(", "x card visible news"},
		{"a failed transmit shows as a removal", contact, "inactive present? poll( 616", "x card news"},
	} {
		now := time.Unix(1, 0)
		s := State{}.Connect(c.kind).Step(LinkUp, now)
		for word := range strings.FieldsSeq(c.script) {
			if d, err := time.ParseDuration(word); err == nil {
				now = now.Add(d)
			} else if words[word] == nil {
				t.Fatalf("%s: no step %q", c.name, word)
			}
			for _, e := range words[word] {
				s = s.Step(e, now)
			}
		}
		if got := describe(s, now); got != c.want {
			t.Errorf("%s: %q gives %q, want %q", c.name, c.script, got, c.want)
		}
	}
}

func describe(s State, now time.Time) string {
	text := strings.Repeat("x", int(s.Removals()))
	for _, fact := range []struct {
		word  string
		holds bool
	}{
		{"card", s.Card()}, {"visible", s.Visible(now)}, {"ask", s.MustAsk(now)}, {"probe", s.NeedsProbe()},
		{"wait", now.Before(s.CommandsWaitUntil())}, {"news", s.EndsPoll(now)},
	} {
		if fact.holds {
			text += " " + fact.word
		}
	}
	return strings.TrimSpace(text)
}
