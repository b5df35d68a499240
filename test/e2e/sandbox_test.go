package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"goifd/internal/rig/pcscd"
)

// Every test here rests on this: pcscd would not survive a call that its unit forbids.
func TestPcscdRunsInItsUnitsSandbox(t *testing.T) {
	d := pcscd.Start(t, pcscd.Options{})
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.PID()))
	noError(t, err)
	for _, line := range []string{"Seccomp:\t2", "CapEff:\t0000000000000000", fmt.Sprintf("Uid:\t%d\t", pcscd.UID())} {
		if !strings.Contains(string(status), "\n"+line) {
			t.Errorf("pcscd lacks %q:\n%s", line, status)
		}
	}
	sandbox := pcscd.Sandbox()
	if out, err := pcscd.Try(t, "", sandbox[0], append(sandbox[1:], "chown", "0", t.TempDir())...); err == nil || !strings.Contains(err.Error(), "bad system call") {
		t.Errorf("chown in the sandbox: %v\n%s", err, out)
	}
}

// duk is the JavaScript engine that polkit uses.
func TestThePolkitRuleAdmitsItsGroupToPcscdAlone(t *testing.T) {
	const prelude = `var rule, polkit = {Result: {YES: "yes"}, addRule: function (f) { rule = f }};`
	rule, err := os.ReadFile(filepath.Join(pcscd.Root(), "examples/50-goifd.rules"))
	noError(t, err)
	for _, c := range []struct{ action, group, want string }{
		{"org.debian.pcsc-lite.access_pcsc", "smartcard", "yes"},
		{"org.debian.pcsc-lite.access_card", "smartcard", "yes"},
		{"org.debian.pcsc-lite.access_card", "users", "undefined"},
		{"org.freedesktop.login1.reboot", "smartcard", "undefined"},
	} {
		ask := fmt.Sprintf(`print(rule({id: %q}, {isInGroup: function (g) { return g == %q }}))`, c.action, c.group)
		if got := strings.TrimSpace(pcscd.Run(t, "duk", "-e", prelude+string(rule)+ask)); got != c.want {
			t.Errorf("%s for the group %s: %s, want %s", c.action, c.group, got, c.want)
		}
	}
}
