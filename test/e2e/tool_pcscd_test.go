package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
)

// withSystemd has the tool meet a systemd that runs this pcscd, and returns a count of restarts.
func withSystemd(t *testing.T, d *pcscd.Daemon) (restarts func() int) {
	t.Helper()
	folder := t.TempDir()
	noError(t, os.WriteFile(folder+"/systemctl", fmt.Appendf(nil, "#!/bin/sh\necho \"$*\" >>%s/calls\necho %d\n", folder, d.PID()), 0o755))
	t.Setenv("PATH", folder+":"+os.Getenv("PATH"))
	noError(t, os.MkdirAll("/run/systemd/system", 0o755))
	t.Cleanup(func() { noError(t, os.RemoveAll("/run/systemd")) })
	return func() int {
		calls, _ := os.ReadFile(folder + "/calls") // absent before the first
		return strings.Count(string(calls), "restart")
	}
}

func TestToolRestartsPCSCDUnderNoProgram(t *testing.T) {
	d, _ := deskWithCards(t, pcscd.Options{})
	restarts := withSystemd(t, d)
	for name, connect := range map[string]func(*testing.T){
		"idle":   func(t *testing.T) { pcscd.Context(t) },
		"direct": func(t *testing.T) { pcscd.Direct(t, "Desk 00 02") },
		"waiting in a container": func(t *testing.T) {
			pcscd.Watch(t, "unshare", "--net", "goifd", "watch").Wait(t, "UID")
		},
	} {
		t.Run(name, func(t *testing.T) {
			connect(t)
			for _, args := range []string{"add virtual second", "sync", "remove second"} {
				toolSays(t, strings.Fields(args), "A program is using pcscd", "sudo systemctl restart pcscd")
			}
		})
	}
	if restarts() != 0 {
		t.Fatal("pcscd was restarted under a program")
	}
	testutil.Eventually(t, "pcscd is restarted", func() bool { return strings.Contains(toolSays(t, []string{"sync"}), "Restarted") })
	if restarts() != 1 {
		t.Errorf("%d restarts", restarts())
	}
}

func TestThePackagesRestartPCSCDUnderNoProgram(t *testing.T) {
	d, _ := deskWithCards(t, pcscd.Options{})
	restarts, policy := withSystemd(t, d), t.TempDir()+"/policy-rc.d"
	t.Setenv("PATH", filepath.Dir(policy)+":"+os.Getenv("PATH"))
	policySays := func(status string) { noError(t, os.WriteFile(policy, []byte("#!/bin/sh\nexit "+status+"\n"), 0o755)) }
	script := func(name, arg string) string {
		return pcscd.Run(t, filepath.Join(pcscd.Root(), "packaging", name), arg)
	}

	policySays("101")
	script("postinstall", "configure")
	policySays("0")
	t.Run("connected", func(t *testing.T) {
		pcscd.Direct(t, "Desk 00 02")
		for _, call := range [][2]string{{"postinstall", "configure"}, {"postinstall", "2"}, {"postremove", "remove"}, {"postremove", "0"}} {
			if out := script(call[0], call[1]); !strings.Contains(out, "sudo systemctl restart pcscd") {
				t.Errorf("%s printed %q", call, out)
			}
		}
	})
	if restarts() != 0 {
		t.Fatal("pcscd was restarted under a program, or against the machine's policy")
	}
	testutil.Eventually(t, "pcscd is restarted", func() bool { return strings.Contains(script("postinstall", "configure"), "Restarted") })
}

// polkitDenies puts a relay before pcscd that refuses as pcscd does when polkit says no: for access_pcsc
// it hangs up on the first message, and for access_card it fails SCardConnect.
func polkitDenies(t *testing.T, action string) {
	t.Helper()
	const connectCommand = 4
	socket := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", socket)
	noError(t, err)
	t.Cleanup(func() { listener.Close() })
	t.Setenv("PCSCLITE_CSOCK_NAME", socket)
	relay := func(client net.Conn) {
		defer client.Close()
		daemon, err := net.Dial("unix", "/run/pcscd/pcscd.comm")
		if err != nil {
			return
		}
		defer daemon.Close()
		go io.Copy(client, daemon) //nolint:errcheck // it ends with the connection
		for header := make([]byte, 8); err == nil; {
			if _, err := io.ReadFull(client, header); err != nil {
				return
			}
			body := make([]byte, binary.NativeEndian.Uint32(header))
			if action == "access_pcsc" {
				_, _ = client.Read(body[:1]) // what stays unread makes the client see a reset
				return
			}
			if _, err = io.ReadFull(client, body); binary.NativeEndian.Uint32(header[4:]) == connectCommand {
				binary.NativeEndian.PutUint32(body[len(body)-4:], uint32(pcsc.ErrAccessDenied))
				_, err = client.Write(body)
			} else if err == nil {
				_, err = daemon.Write(slices.Concat(header, body))
			}
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
}

func TestToolNamesPolkit(t *testing.T) {
	_, folder := deskWithCards(t, pcscd.Options{})
	for _, action := range []string{"access_pcsc", "access_card"} {
		t.Run(action, func(t *testing.T) {
			polkitDenies(t, action)
			cause := "polkit does not grant this user org.debian.pcsc-lite." + action
			for _, args := range []string{
				"reader version", "reader info -r contact", "send FFCA000000", "send -r contactless FFCA000000",
				"card dump " + t.TempDir() + "/a.card", "card restore " + folder + "/contact.card",
			} {
				toolRefuses(t, strings.Fields(args), cause)
			}
			if out, _ := pcscd.Try(t, "", "goifd", "list"); !strings.Contains(out, cause) || !strings.Contains(out, "50-goifd.rules") {
				t.Error(out)
			}
			pcscd.Watch(t, "goifd", "watch").Wait(t, cause)
			pcscd.Watch(t, "goifd", "watch", "-r", "contactless").Wait(t, cause)
			doctorFinds(t, "pcscd-denied: "+action)
		})
	}
}

func TestToolKnowsReadersWhoseNamesPCSCDExtends(t *testing.T) {
	deskWithCards(t, pcscd.Options{Env: []string{"PCSCLITE_FILTER_EXTEND_READER_NAMES= on kiosk 7"}})
	doctorFinds(t)
	if list, _ := toolJSON[toolListing](t, "list"); len(list) != 1 || len(list[0].Slots) != 3 || list[0].Slots[0].Name != "Desk on kiosk 7 00 00" {
		t.Errorf("%+v", list)
	}
}

func TestDoctorOnASecondSpellingOfTheLibrary(t *testing.T) {
	d, _ := deskWithCards(t, pcscd.Options{Env: []string{"PCSCLITE_HP_DROPDIR=" + pcscd.DriversDir + "/"}})
	doctorFinds(t, "out-of-sync", "library-path: "+pcscd.DriversDir+"//ifd-goifd.bundle")
	toolSays(t, []string{"sync"})
	d.Restart(t)
	doctorFinds(t)

	writeText(t, pcscd.ConfDir+"/mine", "FRIENDLYNAME Mine\nDEVICENAME serial:/none\nLIBPATH "+pcscd.Library+"\n")
	toolRefuses(t, []string{"doctor"}, `problem (library-path): "Mine"`)
}

func TestDoctorOnWhatPCSCDCannotOpen(t *testing.T) {
	d, folder := deskWithCards(t, pcscd.Options{})
	keys := setup.StateFolder + "/keys"
	noError(t, os.Mkdir(keys, 0o755))
	noError(t, os.WriteFile(keys+"/door", []byte(strings.Repeat("11", 16)), 0o600))
	toolSays(t, []string{"add", "bluetooth", "AA:BB:CC:DD:EE:FF", "--no-probe", "--key-file", keys + "/door"})
	giveToPCSCD(t, setup.StateFolder)
	d.Restart(t)
	doctorFinds(t, "bluetooth-off")
	for path, want := range map[string][]string{
		folder:                   {"permissions: the folder of", "bluetooth-off"},
		folder + "/contact.card": {"permissions: a card of", "bluetooth-off"},
		keys:                     {"bluetooth-off", "permissions: chmod a+x"},
		keys + "/door":           {"bluetooth-off", "permissions: the key of"},
	} {
		info, err := os.Stat(path)
		noError(t, errors.Join(err, os.Chmod(path, 0)))
		doctorFinds(t, want...)
		noError(t, os.Chmod(path, info.Mode()))
	}
}
