package e2e

import (
	"bufio"
	"bytes"
	"context"
	"image"
	"image/png"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/serialport"
	"goifd/internal/tool/bundle"
	"goifd/internal/tool/setup"
	"goifd/virtual"
)

// example is a command line of the manual.
type example struct {
	section, command string
	output           *string // if the page shows it
}

// coveredElsewhere has the examples that cannot run here, each with a file and the text in it that covers it.
var coveredElsewhere = map[string][2]string{
	"make demo": {".ci/run", " demo;"},
	"make test": {".ci/run", " test "},
	"make deb && sudo apt install ./dist/goifd_*.deb": {"test/vm/package_test.go", "func TestDebKeepsReadersThroughUpgradeAndRemoval("},
	"man goifd":                                                   {"test/e2e/install_test.go", "goifd.1"},
	"sudo goifd add tcp HOST:PORT":                                {"test/e2e/tool_test.go", "func TestToolAddsAReaderBehindADeviceServer("},
	"sudo goifd add bluetooth [ADDRESS]":                          {"test/vm/tool_test.go", "func TestToolAddsABluetoothReaderAndChangesItsKey("},
	"sudo goifd add usb [VENDOR:PRODUCT]":                         {"test/vm/tool_test.go", "func TestToolOperatesAJinmuyuReaderWithAnUnknownID("},
	"sudo goifd reader master-key --generate /etc/goifd/door.key": {"test/vm/tool_test.go", `"master-key"`},
}

// filledIn has what a reader types for a synopsis, or for a command that the text only names.
var filledIn = map[string]string{
	"goifd COMMAND --help":          "goifd list --help",
	"goifd run":                     "goifd run --help",
	"goifd remove":                  `sudo goifd add usb 072f:2224 --name Old && sudo goifd remove Old`,
	"sudo goifd add virtual [NAME]": "sudo goifd add virtual desk",
	"sudo goifd remove NAME":        "sudo goifd remove desk",
}

// scenes has, by heading, what a section's examples take for granted. The others get a machine with no pcscd running.
var scenes = map[string]func(*testing.T, *pcscd.Daemon){
	"goifd": func(t *testing.T, d *pcscd.Daemon) { d.Start(t) },
	"Test your own program": func(t *testing.T, _ *pcscd.Daemon) {
		pcscd.Run(t, "cp", filepath.Join(pcscd.Root(), "examples/python/test_ticket.py"), ".")
	},
	"Readers":               manualsDesk,
	"list":                  manualsDesk,
	"watch":                 manualsDesk,
	"send":                  manualsDesk,
	"The reader's settings": manualsDesk,
	"Jinmuyu's clock, display and flash": func(t *testing.T, d *pcscd.Daemon) {
		var logo bytes.Buffer
		noError(t, png.Encode(&logo, image.NewGray(image.Rect(0, 0, 128, 32))))
		writeText(t, "logo.png", logo.String())
		pcscd.Run(t, "goifd", "add", "virtual", "kiosk", "--model", "mr801")
		d.Start(t)
		pcscd.WaitReaders(t, "Kiosk", 4)
	},
}

const deskFolder = setup.StateFolder + "/virtual/desk/"

func manualsDesk(t *testing.T, d *pcscd.Daemon) {
	pcscd.Run(t, "goifd", "add", "virtual", "desk")
	pcscd.Run(t, "goifd", "card", "new", "sle4442", deskFolder+"contact.card")
	pcscd.Run(t, "goifd", "card", "new", "mifare1k", "--uid", "04A1B2C3", deskFolder+"contactless.card")
	d.Start(t)
	for _, name := range pcscd.WaitReaders(t, "Desk", 3)[:2] {
		pcscd.WaitCard(t, name)
	}
}

var (
	inlineCommand = regexp.MustCompile("`((?:goifd|sudo|make|man) [^`]+)`")
	shellComment  = regexp.MustCompile(`\s+#.*`)
	timeOfDay     = regexp.MustCompile(`(?m)^\d\d:\d\d:\d\d `)
)

// examplesOf returns each command in a page's text and each line of its blocks. In a block that starts with
// a prompt, the other lines are output. A TOML block is the list of readers.
func examplesOf(t *testing.T, page string) (all []example) {
	content, err := os.ReadFile(filepath.Join(pcscd.Root(), page))
	noError(t, err)
	section := ""
	for i, part := range strings.Split(string(content), "```") {
		language, block, _ := strings.Cut(part, "\n")
		switch {
		case i%2 == 0:
			for line := range strings.Lines(part) {
				if strings.HasPrefix(line, "#") {
					section = strings.Trim(line, "# \n")
				}
				for _, found := range inlineCommand.FindAllStringSubmatch(line, -1) {
					all = append(all, example{section, found[1], nil})
				}
			}
		case language == "toml":
			all = append(all, example{section, "cat >" + setup.ListFile + " <<'END'\n" + block + "END\nsudo goifd sync", nil})
		case strings.HasPrefix(block, "$ "):
			for line := range strings.Lines(block) {
				if command, prompted := strings.CutPrefix(line, "$ "); prompted {
					all = append(all, example{section, strings.TrimSpace(command), new(string)})
				} else {
					*all[len(all)-1].output += line
				}
			}
		default:
			for line := range strings.Lines(block) {
				all = append(all, example{section, strings.TrimSpace(shellComment.ReplaceAllString(line, "")), nil})
			}
		}
	}
	return all
}

// readersMachine is an empty folder on a machine with goifd installed, and a reader on /dev/ttyUSB0.
func readersMachine(t *testing.T) *pcscd.Daemon {
	d := freshMachine(t, pcscd.Options{})
	shadow(t, "/dev", "ttyUSB0", "serial")
	port, err := serialport.New("/dev/ttyUSB0", virtual.New(virtual.ACR1281S()).Interface(0), serialport.Options{})
	noError(t, err)
	t.Cleanup(port.Close)
	programs := t.TempDir()
	for name, script := range map[string]string{"sudo": `exec "$@"`, "pytest": "exec " + pcscd.Python + ` -m pytest "$@"`} {
		noError(t, os.WriteFile(filepath.Join(programs, name), []byte("#!/bin/sh\n"+script+"\n"), 0o755))
	}
	t.Setenv("PATH", programs+":"+os.Getenv("PATH"))
	t.Setenv("GOIFD_LIBRARY", filepath.Join(pcscd.Root(), "build", bundle.Folder, bundle.Library))
	t.Chdir(t.TempDir())
	return d
}

// watchATap runs a command that lasts until Ctrl-C, and takes the contactless card away meanwhile.
func watchATap(t *testing.T, command string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-c", "exec "+command)
	pipe, err := cmd.StdoutPipe()
	noError(t, err)
	noError(t, cmd.Start())
	var out strings.Builder
	for lines := bufio.NewScanner(pipe); lines.Scan(); {
		out.WriteString(lines.Text() + "\n")
		switch strings.Count(out.String(), "\n") {
		case 2:
			noError(t, os.Remove(deskFolder+"contactless.card"))
		case 3:
			noError(t, cmd.Process.Signal(os.Interrupt))
		}
	}
	return out.String(), cmd.Wait()
}

func (e example) run(t *testing.T, d *pcscd.Daemon) {
	if cover, listed := coveredElsewhere[e.command]; listed {
		if content, err := os.ReadFile(filepath.Join(pcscd.Root(), cover[0])); !strings.Contains(string(content), cover[1]) {
			t.Errorf("%s: %s no longer has %q (%v)", e.command, cover[0], cover[1], err)
		}
		return
	}
	if typed, listed := filledIn[e.command]; listed {
		e.command = typed
	}
	var out string
	var err error
	if strings.HasPrefix(e.command, "goifd watch") {
		out, err = watchATap(t, e.command)
	} else {
		out, err = pcscd.Try(t, "", "sh", "-ec", e.command)
	}
	if err != nil {
		t.Errorf("%s: %v\n%s", e.command, err, out)
	} else if e.output != nil && timeOfDay.ReplaceAllString(out, "TIME ") != timeOfDay.ReplaceAllString(*e.output, "TIME ") {
		t.Errorf("%s prints\n%s\nbut the page shows\n%s", e.command, out, *e.output)
	}
	if strings.HasPrefix(e.command, "sudo goifd add") && d.Running() { // as systemd would
		d.Restart(t)
	}
}

func runExamples(t *testing.T, page string) {
	all := examplesOf(t, page)
	if len(all) == 0 {
		t.Fatal("no examples")
	}
	for len(all) > 0 {
		section, n := all[0].section, 0
		for n < len(all) && all[n].section == section {
			n++
		}
		t.Run(section, func(t *testing.T) {
			d := readersMachine(t)
			if scene := scenes[section]; scene != nil {
				scene(t, d)
			}
			for _, e := range all[:n] {
				e.run(t, d)
			}
		})
		all = all[n:]
	}
}

func TestTheREADMEsExamplesRunAsWritten(t *testing.T) { runExamples(t, "README.md") }

func TestTheToolPagesExamplesRunAsWritten(t *testing.T) { runExamples(t, "docs/tool.md") }
