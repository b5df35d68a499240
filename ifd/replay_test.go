package ifd

import (
	"bytes"
	"cmp"
	flags "flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/fakeusb"
	"goifd/internal/rig/lifelike"
	"goifd/internal/rig/replay"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/wire/codes"
	"goifd/internal/wire/trace"
	"goifd/readers"
)

// paces cover what real logs show: power-ons of 63 and 100 ms, and notices after 12 to 30 ms.
var paces = []replay.Pace{
	{},
	{PowerOn: 63 * time.Millisecond, Message: 12 * time.Millisecond},
	{PowerOn: 100 * time.Millisecond, Message: 30 * time.Millisecond},
}

var tracesFolder = flags.String("traces", "testdata/traces", "the folder that TestReplay plays")

func TestReplay(t *testing.T) { replayFolder(t, *tracesFolder) }

func TestReplayOfPublicLogs(t *testing.T) { replayFolder(t, testutil.Sample(t, "traces")) }

func replayFolder(t *testing.T, folder string) {
	files, err := os.ReadDir(folder)
	if err != nil || len(files) == 0 {
		t.Fatalf("%d files: %v", len(files), err)
	}
	for _, file := range files {
		t.Run(file.Name(), func(t *testing.T) {
			text, err := os.ReadFile(filepath.Join(folder, file.Name()))
			testutil.Must(t, err)
			for _, difference := range replayFile(t, text) {
				t.Error(difference)
			}
		})
	}
}

// replayFile returns where the driver's client gets something else than the log's did.
func replayFile(t *testing.T, text []byte) (differences []string) {
	t.Helper()
	traces, err := trace.Parse(text)
	testutil.Must(t, err)
	for _, log := range traces {
		script, err := replay.NewScript(log)
		testutil.Must(t, err)
		if script.Skipped > 0 {
			t.Logf("%s: %d exchanges at character level are not replayed", log.Name, script.Skipped)
		}
		tried := paces
		if script.Timed {
			tried = []replay.Pace{replay.Logged}
		}
		for _, pace := range tried {
			run(t, inProcess, script.Profile, usbdev.Options{}, func(r *rig) {
				c := &replayClient{rig: r, script: script, player: replay.NewPlayer(script, pace), powered: map[Lun]bool{}}
				r.settings.AllowEscape, r.settings.Guards = true, false // masked data may look harmful
				r.settings.Timeout, r.settings.Level = cmp.Or(log.Timeout, r.settings.Timeout), log.Level
				r.settings.TimeoutSet = log.Timeout != 0
				if r.attach(c.player); log.ID != (readers.ID{}) {
					bus, options := &fakeusb.Bus{}, usbdev.Options{HIDInterfaces: log.Interface, Timing: &lifelike.Timing{}}
					r.usb = bus.Plug(usbdev.New(options, c.player), log.Interface)
					r.name, r.settings.Model = r.usb.Name(log.Interface), readers.ByKey(log.Model)
					r.resolve = func(name string) (*source, error) { return resolve(name, bus) }
					defer r.usb.Close()
				}
				c.play()
				r.closeAll()
				for _, difference := range append(c.differences, c.player.Finish()...) {
					differences = append(differences, fmt.Sprintf("%s, pace %v: %s", log.Name, pace, difference))
				}
			})
		}
	}
	return differences
}

// replayClient is pcscd and its client, doing what the log shows.
type replayClient struct {
	*rig
	script      *replay.Script
	player      *replay.Player
	powered     map[Lun]bool
	differences []string
}

func (c *replayClient) differs(step *replay.Step, format string, args ...any) {
	c.differences = append(c.differences, fmt.Sprintf("line %d, %s: ", step.Line, step.Action)+fmt.Sprintf(format, args...))
}

func (c *replayClient) play() {
	began, slots := time.Now(), Lun(len(c.script.Profile.Interfaces[0].Slots))
	c.player.Open()
	c.open()
	for lun := range slots {
		c.watch(lun)
	}
	for _, step := range c.script.Steps {
		time.Sleep(time.Until(began.Add(step.At)))
		lun := Lun(step.Slot)
		present, active := c.player.Prepare(step)
		if c.powered[lun] = c.powered[lun] && active; step.Action == replay.PowerUp || step.NeedsCard() && !c.powered[lun] {
			c.shows(step, present)
		}
		if step.NeedsCard() && !c.powered[lun] { // the log lacks the power-on
			_, err := c.PowerUp(lun, make([]byte, 33))
			c.powered[lun] = err == nil
		}
		c.player.Begin(step)
		c.take(step, lun)
	}
	c.player.Finish()
	for lun := range slots {
		c.shows(&replay.Step{Action: "at the end", Slot: lun.slot()}, c.player.Present(lun.slot()))
	}
}

// shows checks that pcscd soon sees what is true. A SAM shows only by its answer to a power-on.
func (c *replayClient) shows(step *replay.Step, present bool) {
	if c.script.Role(step.Slot) == readers.SAM && (step.Action != replay.PowerUp || step.Failed) {
		return
	}
	for range 200 {
		if is, err := c.Present(Lun(step.Slot)); err == nil && is == present {
			return
		}
		time.Sleep(10 * time.Millisecond) // of the fake clock
	}
	c.differs(step, "a card is in: %v; the driver says otherwise", present)
}

func (c *replayClient) take(step *replay.Step, lun Lun) {
	got, n := make([]byte, ccid.MaxAPDU), 0
	var err error
	switch step.Action {
	case replay.Wait:
		c.player.Finish()
		if c.script.Role(0) == readers.Contactless { // where a notice may be all that shows of a swap
			delete(c.powered, 0)
		}
		return
	case replay.AskPresence:
		c.shows(step, c.player.Present(step.Slot))
		return
	case replay.SetProtocol:
		// The driver may get round a refusal. If it does not, the card's next step shows it.
		if err = c.SetProtocol(lun, step.Protocol); err != nil && !step.Failed {
			c.differs(step, "%v", err)
		}
		return
	case replay.PowerDown:
		c.powered[lun] = false
		if err = c.PowerDown(lun); step.Failed {
			return
		}
	case replay.PowerUp:
		// At least once: the driver's own probe of a SAM slot may have taken the log's power-on.
		for due := -1; due < 0 || due != c.player.Due() && c.player.Due() > 0 && n == 0; {
			due = c.player.Due()
			n, err = c.PowerUp(lun, got)
		}
		c.powered[lun] = err == nil
	case replay.Transmit:
		protocol := ccid.Raw
		if step.UnderT1() {
			protocol = ccid.T1
		}
		n, err = c.Transmit(lun, protocol, step.Command, got)
	case replay.Escape:
		n, err = c.Control(lun, uint32(codes.Escape), step.Command, got)
	case replay.VerifyPIN:
		n, err = c.Control(lun, uint32(codes.VerifyPIN), hex(verifyStructure), got)
	case replay.ModifyPIN:
		n, err = c.Control(lun, uint32(codes.ModifyPIN), hex(modifyStructure), got)
	}
	c.judge(step, got[:n], err)
}

func (c *replayClient) judge(step *replay.Step, got []byte, err error) {
	want, fails := step.Response, step.Failed
	if step.Action == replay.Transmit && len(want) < 2 {
		// A lone byte gets a status word or is refused, but always gets one after an ACR122U's FF 00 51.
		fails = fails || len(want) == 0 || err != nil && !bytes.HasPrefix(step.Command, []byte{0xFF, 0x00, 0x51})
		want = append(bytes.Clone(want), 0x90, 0x00)
	}
	switch {
	case fails && err != nil:
		c.Logf("line %d, %s: fails as in the log: %v", step.Line, step.Action, err)
	case fails:
		c.differs(step, "got % X, and the log shows a failure", got)
	case err != nil || !bytes.Equal(got, want):
		c.differs(step, "got % X, %v; the log shows % X", got, err, want)
	}
}

func TestAReplayShowsWhereTheDriverDepartsFromTheLog(t *testing.T) {
	const powerOn = "0 > 62 00000000 00 01 000000\n0.06 < 80 02000000 00 01 000000 3B00\n"
	for log, want := range map[string]string{
		// The reply comes after the driver has given up.
		"1 > 6F 04000000 00 02 000000 80300000\n900 < 80 02000000 00 02 000000 9000": "line 3, transmit: got , XfrBlock: the reader did not answer in time",
		// The driver answers this command itself.
		"1 > 6F 04000000 00 02 000000 FFC20100\n1 < 80 02000000 00 02 000000 6A81": "the log shows 6A 81",
		// The PPS shows the TPDU level, where the driver drops Le.
		"1 > 6F 03000000 00 02 000000 FF00FF\n1 < 80 03000000 00 02 000000 FF00FF\n" +
			"2 > 6F 07000000 00 03 000000 8050000001AA00\n2 < 80 02000000 00 03 000000 6102": "line 5: the card was sent 80 50 00 00 01 AA",
	} {
		if got := strings.Join(replayFile(t, []byte(powerOn+log)), "\n"); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// The record of a check starts so: pcscd has powered the card before.
func TestALogMayStartWithAProtocolBeingSet(t *testing.T) {
	const log = "0 > 61 07000000 00 01 010000 1110004D002000\n0.01 < 82 07000000 00 01 000001 1110004D002000\n"
	const command = "1 > 6F 04000000 00 02 000000 80300000\n1.01 < 80 02000000 00 02 000000 9000\n"
	const otherCard = "2 > 62 00000000 00 03 000000\n2.06 < 80 02000000 00 03 000000 3B00\n"
	for _, text := range []string{log, log + command, log + otherCard} {
		if differences := replayFile(t, []byte(text)); len(differences) > 0 {
			t.Errorf("%s%q", text, differences)
		}
	}
}
