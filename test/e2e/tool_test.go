package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"goifd/internal/card/isocard"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
	"goifd/virtual"
)

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shadow makes a folder of the machine private. What it held stays readable through links, but for
// the names given.
func shadow(t *testing.T, folder string, without ...string) {
	t.Helper()
	original, err := os.MkdirTemp("/run", "original")
	noError(t, err)
	noError(t, unix.Mount(folder, original, "", unix.MS_BIND|unix.MS_REC, ""))
	noError(t, unix.Mount("private", folder, "tmpfs", 0, "mode=755"))
	t.Cleanup(func() {
		noError(t, unix.Unmount(folder, unix.MNT_DETACH))
		noError(t, unix.Unmount(original, unix.MNT_DETACH))
	})
	entries, err := os.ReadDir(original)
	noError(t, err)
	for _, e := range entries {
		target, err := os.Readlink(filepath.Join(original, e.Name()))
		if err != nil {
			target = filepath.Join(original, e.Name())
		}
		if !slices.Contains(without, e.Name()) {
			noError(t, os.Symlink(target, filepath.Join(folder, e.Name())))
		}
	}
}

// freshMachine prepares a pcscd on a machine where the tool may write to /etc and /var/lib.
func freshMachine(t *testing.T, o pcscd.Options) *pcscd.Daemon {
	t.Helper()
	shadow(t, "/etc", "goifd", "goifd.toml", "udev", "reader.conf.d", "default")
	shadow(t, "/var/lib", "goifd")
	noError(t, os.Mkdir(pcscd.ConfDir, 0o755))
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path="+filepath.Join(t.TempDir(), "no-bus"))
	return pcscd.Prepare(t, o)
}

// toolSays runs the tool, which must succeed and print each of the parts.
func toolSays(t *testing.T, args []string, parts ...string) string {
	t.Helper()
	out := pcscd.Run(t, "goifd", args...)
	for _, part := range parts {
		if !strings.Contains(out, part) {
			t.Fatalf("goifd %q does not say %q:\n%s", args, part, out)
		}
	}
	return out
}

// toolRefuses runs the tool, which must fail with a message that holds part.
func toolRefuses(t *testing.T, args []string, part string) {
	t.Helper()
	if out, err := pcscd.Try(t, "", "goifd", args...); err == nil || !strings.Contains(out, part) {
		t.Fatalf("goifd %q: %v, want a failure with %q:\n%s", args, err, part, out)
	}
}

func toolJSON[T any](t *testing.T, args ...string) (value T, succeeded bool) {
	t.Helper()
	out, failure := exec.Command("goifd", append(args, "--json")...).Output()
	if err := json.Unmarshal(out, &value); err != nil {
		t.Fatalf("goifd %q: %v, %v:\n%s", args, failure, err, out)
	}
	return value, failure == nil
}

func serialReaderForTool(t *testing.T) (*virtual.Firmware, *serialport.Port) {
	t.Helper()
	firmware := virtual.New(virtual.ACR1281S())
	// pcscd takes a comma or a space only in quotes.
	port, err := serialport.New(filepath.Join(t.TempDir(), "tty, 1"), firmware.Interface(0), serialport.Options{})
	noError(t, err)
	t.Cleanup(port.Close)
	return firmware, port
}

type toolListing []struct {
	Name, Identity, Model, Driver string
	Slots                         []struct {
		Name, Role, State string
		Card              struct{ ATR, Kind string }
	}
}

func TestToolAddsListsAndRemovesASerialReader(t *testing.T) {
	const name = `Tom & Ann's #1 \ é`
	d := freshMachine(t, pcscd.Options{})
	firmware, port := serialReaderForTool(t)
	noError(t, firmware.Insert(1, isocard.New(nil)))

	port.PowerOff()
	toolRefuses(t, []string{"add", "serial", port.Path()}, "no reader answers")
	port.PowerOn()
	toolRefuses(t, []string{"add", "serial", port.Path(), "--name", `a" LIBPATH "b`}, "double quote")
	toolSays(t, []string{"add", "serial", port.Path(), "--name", name}, `Found "ACR1281S_V`, "Added")
	toolRefuses(t, []string{"add", "serial", port.Path()}, "already set up")

	d.Start(t)
	slots := pcscd.WaitReaders(t, name, 3)
	pcscd.WaitCard(t, slots[1])
	list, _ := toolJSON[toolListing](t, "list")
	if len(list) != 1 || len(list[0].Slots) != 3 {
		t.Fatalf("%+v", list)
	}
	r := list[0]
	if r.Name != name || r.Identity != "serial:"+port.Path() || r.Model != "acr1281s-c1" || r.Driver != "goifd" ||
		r.Slots[0].Role != "contactless" || r.Slots[0].State != "empty" || r.Slots[1].Card.Kind != "processor card" {
		t.Errorf("%+v", r)
	}
	toolSays(t, []string{"list"}, "(contact): processor card", "ATR "+r.Slots[1].Card.ATR, "T=")
	toolSays(t, []string{"doctor"}, "No problem found")

	pcscd.Connect(t, slots[1])
	toolSays(t, []string{"remove", port.Path()}, "Removed", "A program is using")
	d.Restart(t)
	pcscd.WaitReaders(t, "", 0)
	toolRefuses(t, []string{"remove", name}, "no reader has been added")
}

func TestToolAddsAReaderBehindADeviceServer(t *testing.T) {
	d := freshMachine(t, pcscd.Options{})
	firmware := virtual.New(virtual.ACR1281S())
	noError(t, firmware.Insert(1, isocard.New(nil)))
	port, err := serialport.Listen(firmware.Interface(0), serialport.Options{})
	noError(t, err)
	unplug := sync.OnceFunc(port.Close)
	defer unplug()
	writeText(t, setup.ListFile, "version = 1\n\n[[reader]]\nname = 'Token'\ndevice = 'usb:08e6:4433'\n")

	toolRefuses(t, []string{"add", "tcp", "127.0.0.1"}, "not HOST:PORT")
	toolSays(t, []string{"add", "tcp", port.Path(), "--name", "Gate"}, `Found "ACR1281S_V`, "not encrypted")
	toolRefuses(t, []string{"add", "tcp", "tcp:" + port.Path()}, `already set up as "Gate"`)
	writeText(t, d.SettingsPath, fmt.Sprintf("[reader.'tcp:%s']\ntrace = true", port.Path()))
	noError(t, os.Chtimes(d.SettingsPath, time.Time{}, time.Unix(1, 0)))
	d.Start(t)
	pcscd.WaitCard(t, pcscd.WaitReaders(t, "Gate", 3)[1])
	doctorFinds(t)
	toolSays(t, []string{"send", "80300000"}, "< 90 00")
	d.WaitLog(t, "trace:")

	unplug()
	d.Restart(t)
	doctorFinds(t, "tcp-silent: raw TCP")
	toolSays(t, []string{"remove", port.Path()}, `Removed "Gate"`)
	toolRefuses(t, []string{"add", "tcp", port.Path()}, "Nothing was added")
	toolSays(t, []string{"remove", "Token"})
}

func TestToolOperatesAReaderWithoutDisturbingItsCard(t *testing.T) {
	firmware, port := serialReaderForTool(t)
	_, other := serialReaderForTool(t)
	noError(t, firmware.Insert(1, isocard.New(nil)))
	pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{
		{Name: "Door", Device: `"serial:` + port.Path() + `"`}, {Name: "Door two", Device: `"serial:` + other.Path() + `"`},
	}})
	contact := pcscd.WaitReaders(t, "Door 0", 3)[1]
	pcscd.WaitCard(t, contact)
	card, err := pcscd.Context(t).Connect(contact, pcsc.Exclusive, pcsc.AnyProtocol)
	noError(t, err)
	door := func(args string) []string { return strings.Fields("reader -r door " + args) }

	toolRefuses(t, []string{"reader", "version"}, "choose one with --reader")
	toolRefuses(t, []string{"reader", "version", "-r", "Dor"}, `did you mean "Door"?`)
	toolSays(t, door("version"), "ACR1281S_V")
	toolSays(t, door("info"), "ACS ACR1281S-C1", port.Path())
	toolRefuses(t, door("serial-number"), "has no command for the serial number")
	toolRefuses(t, door("battery"), "only over Bluetooth")

	beeps := firmware.State().Beeps
	toolSays(t, door("beep 1s"))
	toolSays(t, door("led red=off green=on"))
	if s := firmware.State(); s.Beeps != beeps+1 || s.BeepLength.Seconds() != 1 || s.LEDs != 2 {
		t.Errorf("%+v", s)
	}

	// Every setting takes its last value.
	type setting struct{ Name, Value, Values string }
	all, _ := toolJSON[[]setting](t, door("get")...)
	all = slices.DeleteFunc(all, func(s setting) bool { return s.Values == "" })
	assignments := ""
	for i, s := range all {
		all[i].Value = s.Values[strings.LastIndexAny(s.Values, "|.")+1:]
		assignments += " " + s.Name + "=" + all[i].Value
	}
	toolSays(t, door("set"+assignments))
	now, _ := toolJSON[[]setting](t, door("get")...)
	if len(all) < 25 || slices.ContainsFunc(all, func(s setting) bool { return !slices.Contains(now, s) }) {
		t.Errorf("set %v\n got %v", all, now)
	}
	toolSays(t, door("get polling-interval"), "2500ms\n")
	toolRefuses(t, door("set poling=on"), `did you mean "polling"?`)
	toolRefuses(t, door("poll"), "no contactless card")
	toolSays(t, door("update-counters"), "contact-count=65535")

	pcscd.Expect(t, card, "80 30 00 00", "90 00")
}

func TestToolDoesNotWaitForAnotherProgramsTransaction(t *testing.T) {
	firmware, port := serialReaderForTool(t)
	noError(t, firmware.Insert(1, isocard.New(nil)))
	pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Door", Device: `"serial:` + port.Path() + `"`}}})
	card := pcscd.Connect(t, pcscd.WaitReaders(t, "Door", 3)[1])
	noError(t, card.BeginTransaction())
	toolSays(t, []string{"list"}, "processor card, in use")

	// The connection that the tool left waiting goes through now, and must not cost the card its session.
	noError(t, card.EndTransaction(pcsc.Leave))
	testutil.Eventually(t, "the tool can ask the slot", func() bool { return strings.Contains(toolSays(t, []string{"list"}), "(contact)") })
	time.Sleep(300 * time.Millisecond) // pcscd looks at the lock ten times a second
	pcscd.Expect(t, card, "80 30 00 00", "90 00")
}

// The tool's reading of reader.conf is only worth having if it is pcscd's.
func TestToolAndPCSCDAgreeOnWhatBreaksReaderConf(t *testing.T) {
	d := freshMachine(t, pcscd.Options{})
	const name, device, library = "FRIENDLYNAME \"A b\"\n", "DEVICENAME serial:/none\n", "LIBPATH " + pcscd.Library + "\n"
	for content, starts := range map[string]bool{
		name + device + library: true,
		name + device + library + "CHANNELID 0\n" + name + device + library: true,
		name + "DEVICENAME 'serial:/a+b' # why\n" + library:                 true,
		"# only words, & signs\n\t\n":                                       true,
		name + device:                                                       true,
		name + "DEVICENAME /dev/ttyUSB99\n" + library:                       false,
		name + "DEVICENAME serial:/a+b\n" + library:                         false,
		name + device + "LIBPATH /none.so\n":                                false,
		name + device + "LIBPATH \"" + pcscd.Library + "\"\n":               false,
		name + device + device + library:                                    false,
		"FRIENDLYNAME A b\n" + device + library:                             false,
		"FRIENDLYNAME\n\"A\"\n" + device + library:                          false,
		"friendlyname A\n" + device + library:                               false,
		"\uFEFF" + name + device + library:                                  false,
		strings.ReplaceAll(name+device+library, "\n", "\r\n"):               false,
	} {
		noError(t, os.WriteFile(pcscd.ConfDir+"/mine~", []byte(content), 0o644))
		if _, faults := (setup.System{}).Entries(); (faults == nil) != starts {
			t.Errorf("%q: the tool says %v", content, faults)
		}
		if starts {
			d.Start(t)
			d.Stop(t, unix.SIGKILL)
		} else if out, err := pcscd.Try(t, "", "timeout", "20", "pcscd", "--foreground"); fmt.Sprint(err) != "exit status 1" || !strings.Contains(out, "configfile.l") {
			t.Errorf("%q: pcscd says %v:\n%s", content, err, out)
		}
	}
}

func TestToolFailsOnMisuseAndSaysWhatToDo(t *testing.T) {
	freshMachine(t, pcscd.Options{})
	for args, want := range map[string]string{
		"lst":                                `did you mean "list"?`,
		"snack":                              `unknown command "snack". The choices are: add,`,
		"card new 1k a.card":                 `unknown card type "1k". The types are`,
		"send FFCA0000 00":                   "put each APDU in quotes",
		"send /etc/passwd":                   "--file",
		"send":                               "no APDU",
		"add seriel /dev/null":               `did you mean "serial"?`,
		"add serial":                         "Usage: goifd add serial PORT",
		"add serial /dev/null":               "not a serial port",
		"add usb":                            "no USB reader is attached",
		"add usb 1234":                       "as lsusb does",
		"add usb 072f:2224 --no-probe":       "as installed",
		"add bluetooth":                      "D-Bus",
		"add bluetooth --no-probe":           "needs the reader's address",
		"add usb 1:2 --no-probe --model acr": "did you mean",
		"list --jsno":                        "goifd list --help",
		"list":                               `pcscd is not running (0x8010001D); "goifd doctor"`,
		"reader version":                     `"goifd doctor"`,
	} {
		toolRefuses(t, strings.Fields(args), want)
	}
	if _, err := os.Stat(setup.ListFile); err == nil {
		t.Error("a refused command wrote the list")
	}
}
