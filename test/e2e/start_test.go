package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/fault"
	"goifd/internal/rig/pcscd"
)

// pcscd 1.9.9 has 16 slots, so five serial readers are the most that it takes.
func TestTheFirstClientFindsACardAmongSilentPorts(t *testing.T) {
	for _, healthy := range []int{0, 4} {
		t.Run(fmt.Sprint("reader ", healthy), func(t *testing.T) {
			var options pcscd.Options
			for i := range 5 {
				port, name := newDoor(t), "Door"
				if i != healthy {
					port.PowerOff()
					name = fmt.Sprint("Silent", i)
				}
				options.Readers = append(options.Readers, pcscd.Entry{Name: name, Device: "serial:" + port.Path()})
			}
			d := pcscd.Prepare(t, options)
			began := time.Now()
			d.Start(t)
			t.Log("pcscd served its first client after", time.Since(began))
			readsDoor(t, healthy)
		})
	}
}

func TestTheFirstClientFindsTheCardOfAReaderThatIsSlowToAnswer(t *testing.T) {
	slow, silent := newDoor(t), newDoor(t)
	slow.Faults().Script(fault.Fault{Kind: fault.Drop})
	silent.PowerOff()
	options := slow.options()
	options.Readers = append(options.Readers, pcscd.Entry{Name: "Silent", Device: "serial:" + silent.Path()})
	pcscd.Start(t, options)
	readsDoor(t, 0)
}

// readsDoor connects with no wait for the card. It uses another process, since libpcsclite 2.5.1
// cannot go on to a pcscd with fewer slots than one that it has met.
func readsDoor(t *testing.T, index int) {
	t.Helper()
	if got := pcscd.Scriptor(t, fmt.Sprintf("Door %02X 01", index), "80 D2 00 00 01 55"); len(got) != 1 || got[0] != "55 90 00" {
		t.Errorf("the card answered %q", got)
	}
}

func TestASwapLeavesTheSlotEmptyFor20Milliseconds(t *testing.T) {
	reader := newDoor(t)
	options := reader.options()
	options.Args = []string{"--info"}
	d := pcscd.Start(t, options)
	name := pcscd.WaitReaders(t, "Door", 3)[1]
	const swaps = 5
	for range swaps {
		reader.connect(t)
		reader.swap(t, d, name)
	}
	reader.connect(t)
	// Each line of pcscd's log starts with the microseconds since the one before.
	var empty time.Duration
	removals := 0
	for line := range strings.Lines(d.Log()) {
		stamp, _, _ := strings.Cut(line, " ")
		since, _ := time.ParseDuration(stamp + "us")
		empty += since
		if strings.Contains(line, "Card Removed From") {
			empty = 0
			removals++
		} else if strings.Contains(line, "Card inserted into") && removals > 0 && empty < 20*time.Millisecond {
			t.Errorf("the slot was empty for %v", empty)
		}
	}
	if removals != swaps {
		t.Errorf("pcscd logged %d removals", removals)
	}
}

// pcscd reads the variable from 2.0 on. Python stands in for it where it is older.
func TestTheDriversFolderGetsTheSpellingOfLIBPATH(t *testing.T) {
	reader := newDoor(t)
	options := reader.options()
	options.Args, options.Env = []string{"--info"}, []string{"PCSCLITE_HP_DROPDIR=" + pcscd.DriversDir + "/"}
	d := pcscd.Start(t, options)
	reader.connect(t)
	if lines := d.LogLines("Using drivers directory: " + pcscd.DriversDir + "/"); len(lines) > 0 {
		t.Errorf("pcscd logged %q", lines)
	}

	const load = `import ctypes, sys
ctypes.CDLL(sys.argv[1])
getenv = ctypes.CDLL(None).getenv
getenv.restype = ctypes.c_char_p
print(getenv(b"PCSCLITE_HP_DROPDIR").decode())`
	for folder, want := range map[string]string{
		pcscd.DriversDir + "/": pcscd.DriversDir, pcscd.DriversDir + "/../drivers//": pcscd.DriversDir, "/usr/": "/usr/", "": "",
	} {
		if got := pcscd.Run(t, "env", "PCSCLITE_HP_DROPDIR="+folder, pcscd.Python, "-c", load, pcscd.Library); got != want+"\n" {
			t.Errorf("%q became %q", folder, got)
		}
	}
}
