package virtual

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"goifd/ccid"
	"goifd/internal/base/atomicfile"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
	"goifd/internal/rig/testutil"
	wire "goifd/internal/wire/fwmsg"
)

const (
	atr4432 = "3B 04 A2 13 10 91"
	atr4418 = "3B 04 92 23 10 91"
)

// desk is a virtual reader's folder and its host.
type desk struct {
	*testing.T
	dir, contact string
	link         *ccid.Link
	log          testutil.Log
	changes      [3]int // the notices for each slot
}

func cardText(name string) []byte { return cardfile.Format(family.ByName(name).New()) }

// newDesk starts with a contact card of the type, if one is named.
func newDesk(t *testing.T, name string) *desk {
	d := &desk{T: t, dir: filepath.Join(t.TempDir(), "desk")}
	d.contact = filepath.Join(d.dir, "contact.card")
	d.check(os.Mkdir(d.dir, 0o755))
	if name != "" {
		d.check(os.WriteFile(d.contact, cardText(name), 0o644))
	}
	running := goleak.IgnoreCurrent()
	var err error
	d.link, err = OpenFolder(d.dir, d.log.Logger())
	d.check(err)
	t.Cleanup(func() {
		d.check(d.link.Transport.Close())
		goleak.VerifyNone(t, running)
	})
	return d
}

func (d *desk) check(err error) {
	d.Helper()
	if err != nil {
		d.Fatal(err)
	}
}

func (d *desk) send(kind, slot byte, data []byte) wire.Message {
	d.Helper()
	d.check(d.link.Transport.Send(wire.Append(nil, kind, slot, 0, [3]byte{}, data)))
	for {
		m, err := d.link.Transport.Receive(time.Now().Add(time.Minute))
		if d.check(err); !wire.IsEvent(m) {
			return m
		}
		for i := range d.changes {
			d.changes[i] += int(m[1] >> (2*i + 1) & 1)
		}
	}
}

// settle waits until the folder's changes so far were heard, by making one more in the SAM slot.
func (d *desk) settle() {
	d.Helper()
	sam := filepath.Join(d.dir, "sam.card")
	present := func() bool { return d.send(wire.GetSlotStatus, 2, nil).Status() != wire.Absent }
	d.check(atomicfile.Write(sam, cardText("iso7816"), 0o644))
	testutil.Eventually(d, "the SAM comes", present)
	d.check(os.Remove(sam))
	testutil.Eventually(d, "the SAM goes", func() bool { return !present() })
}

// expectCard powers the contact card on. Besides an ATR, want may be "mute" or "none".
func (d *desk) expectCard(want string) {
	d.Helper()
	d.settle()
	reply := d.send(wire.PowerOn, 0, nil)
	status, failed := map[string]byte{"mute": wire.Failed | wire.Inactive, "none": wire.Failed | wire.Absent}[want]
	if reply.Status() != status || !failed && !bytes.Equal(reply.Data(), testutil.Hex(want)) {
		d.Fatalf("power on: % X, want %s\n%s", []byte(reply), want, d.log.String())
	}
}

func (d *desk) apdu(command, want string) {
	d.Helper()
	if reply := d.send(wire.XfrBlock, 0, testutil.Hex(command)); !bytes.Equal(reply.Data(), testutil.Hex(want)) {
		d.Fatalf("%s: % X, want %s\n%s", command, []byte(reply), want, d.log.String())
	}
}

func (d *desk) expectInFile(path, text string) {
	d.Helper()
	if data, err := os.ReadFile(path); err != nil || !strings.Contains(string(data), text) {
		d.Fatalf("%s lacks %q: %v", path, text, err)
	}
}

func TestFolderSavesBeforeTheReplyAndIsNoSwap(t *testing.T) {
	d := newDesk(t, "sle4442")
	d.expectCard(atr4432)
	d.apdu("FF 20 00 00 03 00 00 00", "90 03")
	d.expectInFile(d.contact, "0000 = 03 FF FF FF  # try counter")
	d.apdu("FF 20 00 00 03 FF FF FF", "90 07")
	for i := range 20 {
		d.apdu("FF D0 00 30 01 "+"0123456789"[i%10:][:1]+"A", "90 00")
	}
	d.expectInFile(d.contact, "0030 = 9A FF")
	d.check(os.Chmod(d.contact, 0o600))
	if d.settle(); d.changes[0] != 0 {
		t.Errorf("%d notices of a swap", d.changes[0])
	}
	d.apdu("FF B1 00 00 04", "07 FF FF FF 90 00")
}

func TestFolderSeesEveryWayOfPuttingACardIn(t *testing.T) {
	for name, put := range map[string]func(from, to string) error{
		"copy":    func(_, to string) error { return os.WriteFile(to, cardText("sle4418"), 0o644) },
		"move":    os.Rename,
		"symlink": func(from, to string) error { return errors.Join(os.RemoveAll(to), os.Symlink(from, to)) },
		"link":    func(from, to string) error { return errors.Join(os.RemoveAll(to), os.Link(from, to), os.Remove(from)) },
		"editor": func(_, to string) error {
			_ = os.Rename(to, to+"~")
			return errors.Join(os.WriteFile(to, cardText("sle4418"), 0o600), os.Chmod(to, 0o644))
		},
	} {
		for _, old := range []string{"", "sle4432"} {
			t.Run(name+"/"+old, func(t *testing.T) {
				d := newDesk(t, old)
				spare := filepath.Join(t.TempDir(), "spare.card")
				d.check(os.WriteFile(spare, cardText("sle4418"), 0o644))
				d.check(put(spare, d.contact))
				d.expectCard(atr4418)
				d.apdu("FF D0 00 30 01 5A", "90 00")
				d.settle()
				d.apdu("FF D0 00 31 01 A5", "90 00")
				d.expectInFile(d.contact, "0030 = 5A A5")
				d.check(os.Remove(d.contact))
				d.expectCard("none")
			})
		}
	}
}

func TestFolderTakesAQuickOutAndInForASwap(t *testing.T) {
	d := newDesk(t, "sle4432")
	d.expectCard(atr4432)
	d.check(errors.Join(os.Rename(d.contact, d.contact+".out"), os.Rename(d.contact+".out", d.contact)))
	if d.settle(); d.changes[0] == 0 || d.send(wire.GetSlotStatus, 0, nil).Status() != wire.Inactive {
		t.Error("the card kept its session")
	}
}

func TestFolderSeesAnEditOfTheSameSizeAndTime(t *testing.T) {
	d := newDesk(t, "sle4432")
	info, err := os.Stat(d.contact)
	d.check(err)
	f, err := os.OpenFile(d.contact, os.O_WRONLY, 0)
	d.check(err)
	_, err = f.Write(bytes.Replace(cardText("sle4432"), []byte("10 91"), []byte("10 92"), 1))
	d.check(errors.Join(err, os.Chtimes(d.contact, info.ModTime(), info.ModTime()), f.Close()))
	d.expectCard("3B 04 A2 13 10 92")
}

func TestFolderFollowsALink(t *testing.T) {
	d := newDesk(t, "")
	target := filepath.Join(t.TempDir(), "mine.card")
	d.check(os.Symlink(target, d.contact))
	d.expectCard("mute")
	d.check(os.WriteFile(target, cardText("sle4432"), 0o644))
	d.expectCard(atr4432)
	d.apdu("FF D0 00 30 01 5A", "90 00")
	d.expectInFile(target, "0030 = 5A")
	d.check(atomicfile.Write(target, cardText("sle4418"), 0o644))
	d.expectCard(atr4418)
}

func TestFolderWaitsForAHalfWrittenFile(t *testing.T) {
	for _, old := range []string{"", "sle4432"} {
		d := newDesk(t, old)
		f, err := os.Create(d.contact)
		d.check(err)
		_, err = f.Write(cardText("sle4418")[:500])
		d.check(errors.Join(err, f.Chmod(0o664)))
		d.expectCard("none")
		_, err = f.Write(cardText("sle4418")[500:])
		d.check(errors.Join(err, f.Close()))
		if d.expectCard(atr4418); d.log.String() != "" {
			t.Error(d.log.String())
		}
	}
}

func TestFolderShowsABadFileAsAMuteCard(t *testing.T) {
	write := func(data []byte) func(string) error {
		return func(path string) error { return os.WriteFile(path, data, 0o644) }
	}
	for why, put := range map[string]func(path string) error{
		"contact.card: line 13: 'o' is not a hex digit": write(bytes.Replace(cardText("sle4442"), []byte("0010 = FF"), []byte("0010 = oops"), 1)),
		"contact.card: line 1: the file ends":           write(nil),
		"contact.card is no card file":                  write([]byte{0, 1, 2}),
		"mifare1k does not fit the contact slot":        write(cardText("mifare1k")),
		"larger than 4 MiB": func(path string) error {
			return errors.Join(os.WriteFile(path+"~", nil, 0o644), os.Truncate(path+"~", 1<<36), os.Rename(path+"~", path))
		},
		"not a regular file":      func(path string) error { return unix.Mkfifo(path, 0o644) },
		"too many levels of symb": func(path string) error { return os.Symlink(path, path) },
	} {
		d := newDesk(t, "")
		d.check(put(d.contact))
		before, _ := os.Lstat(d.contact)
		d.expectCard("mute")
		if after, _ := os.Lstat(d.contact); !strings.Contains(d.log.String(), why) || !atomicfile.Same(before, after) {
			t.Errorf("the file changed, or the log lacks %q: %s", why, d.log.String())
		}
		d.check(errors.Join(os.Remove(d.contact), os.WriteFile(d.contact, cardText("sle4432"), 0o644)))
		d.expectCard(atr4432)
	}
}

func TestFolderLeavesAReadOnlyFile(t *testing.T) {
	d := newDesk(t, "sle4432")
	d.expectCard(atr4432)
	d.check(os.Chmod(d.contact, 0o444))
	d.apdu("FF D0 00 30 01 5A", "65 81")
	d.apdu("FF B0 00 30 01", "FF 30 FF 1F F8 90 00")
	d.expectInFile(d.contact, string(cardText("sle4432")))
	d.check(os.Chmod(d.contact, 0o644))
	d.apdu("FF D0 00 31 01 A5", "90 00")
	d.expectInFile(d.contact, "0030 = FF A5")
}

func TestFolderNeverSavesOverSomebodysChange(t *testing.T) {
	d := newDesk(t, "")
	for round := range 30 {
		d.check(atomicfile.Write(d.contact, cardText("sle4432"), 0o644))
		d.expectCard(atr4432)
		var meddled atomic.Bool
		result := make(chan error)
		go func() {
			time.Sleep(time.Duration(round) * 200 * time.Microsecond)
			err := os.Remove(d.contact)
			if round%2 == 0 {
				err = os.WriteFile(d.contact, []byte("mine"), 0o644)
			}
			meddled.Store(true)
			result <- err
		}()
		for i := byte(0); !meddled.Load(); i++ {
			d.send(wire.XfrBlock, 0, []byte{0xFF, 0xD0, 0, 0x30, 1, i})
		}
		d.check(<-result)
		if data, _ := os.ReadFile(d.contact); string(data) != []string{"mine", ""}[round%2] {
			t.Fatalf("round %d: the file has %.60q", round, data)
		}
	}
}

func TestFolderThatGoesBreaksTheLink(t *testing.T) {
	for name, lose := range map[string]func(string) error{
		"removed": os.RemoveAll,
		"renamed": func(dir string) error { return os.Rename(dir, dir+"2") },
	} {
		d := newDesk(t, "sle4432")
		held, err := os.Open(d.dir) // as by a shell that stands in it
		d.check(errors.Join(err, lose(d.dir)))
		for err == nil || errors.Is(err, ccid.ErrWoken) {
			_, err = d.link.Transport.Receive(time.Now().Add(time.Minute))
		}
		if d.check(held.Close()); !errors.Is(err, errFolderGone) || d.link.Transport.Send(nil) == nil {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := OpenFolder(d.dir, d.log.Logger()); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("%s: opening it again: %v", name, err)
		}
	}
}

func TestFolderLeavesAnotherUsersCardTheirs(t *testing.T) {
	d := newDesk(t, "sle4432")
	if err := os.Chown(d.contact, 1234, 1234); err != nil {
		t.Skip("only root can make another user's file:", err)
	}
	d.expectCard(atr4432)
	d.apdu("FF D0 00 30 01 5A", "90 00")
	d.settle()
	d.apdu("FF D0 00 31 01 A5", "90 00")
	d.expectInFile(d.contact, "0030 = 5A A5")
	var stat unix.Stat_t
	if d.check(unix.Stat(d.contact, &stat)); stat.Uid != 1234 || stat.Gid != 1234 || d.changes[0] != 0 {
		t.Errorf("owner %d:%d, after %d notices of a swap", stat.Uid, stat.Gid, d.changes[0])
	}
	d.check(atomicfile.Write(d.contact, cardText("sle4418"), 0o644))
	d.expectCard(atr4418)
}
