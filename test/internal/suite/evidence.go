package suite

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"goifd/internal/rig/replay"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/check"
	"goifd/internal/wire/trace"
)

// Checked is what "goifd check --json" printed.
type Checked struct{ check.Result }

// Check runs "goifd check", whose exit status must say whether a step failed.
func Check(t testing.TB, args ...string) (c Checked) {
	t.Helper()
	out, failure := exec.Command("goifd", append([]string{"check", "--json"}, args...)...).Output()
	if err := json.Unmarshal(out, &c.Result); err != nil || (failure != nil) != (c.Count(check.Failed) > 0) {
		t.Fatalf("goifd check: %v, %v:\n%s", failure, err, out)
	}
	return c
}

// Has checks the outcomes of steps, given as "ROLE/STEP" or "STEP", and of inferences, given by their IDs.
// No other step may have failed, and no other inference been refuted.
func (c Checked) Has(t testing.TB, want map[check.Outcome][]string) {
	t.Helper()
	got := map[check.Outcome][]string{}
	for _, s := range c.Steps {
		_, role, _ := strings.Cut(s.Slot, ", ")
		got[s.Outcome] = append(got[s.Outcome], strings.TrimPrefix(role+"/"+s.Name, "/"))
		if (s.Outcome == check.NotTried) != (s.Milliseconds == 0) {
			t.Errorf("the time of %+v", s)
		}
	}
	for _, v := range c.Inferences {
		got[v.Outcome] = append(got[v.Outcome], v.ID)
	}
	for outcome, names := range want {
		for _, name := range names {
			if !slices.Contains(got[outcome], name) {
				t.Fatalf("%s is not %s:\n%s", name, outcome, &c.Result)
			}
		}
	}
	if len(got[check.Failed]) != len(want[check.Failed]) || len(got[check.Refuted]) != len(want[check.Refuted]) {
		t.Fatalf("more went wrong than %q:\n%s", want[check.Failed], &c.Result)
	}
}

// Report returns the text of "goifd report", which must have every part, and traces that make a script.
func Report(t testing.TB, args ...string) string {
	t.Helper()
	out, err := exec.Command("goifd", append([]string{"report", "-"}, args...)...).Output()
	testutil.Must(t, err)
	for _, part := range []string{"\ngoifd ", "\npcscd ", "== The doctor's findings", "\nSteps: ", "\ndescriptor: 36 21 "} {
		if !strings.Contains(string(out), part) {
			t.Fatalf("the report lacks %q:\n%s", part, out)
		}
	}
	traces, err := trace.Parse(out)
	testutil.Must(t, err)
	for _, log := range traces {
		_, err := replay.NewScript(log)
		testutil.Must(t, err)
	}
	return string(out)
}

// Lacks checks that a text holds no four bytes in a row of any secret, as they are or in hex, either way round.
func Lacks(t testing.TB, text string, secrets ...[]byte) {
	t.Helper()
	squeezed := strings.ToUpper(strings.NewReplacer(" ", "", ":", "").Replace(text))
	for _, secret := range secrets {
		for i, n := 0, min(len(secret), 4); i+n <= len(secret); i++ {
			part, reversed := secret[i:i+n], slices.Clone(secret[i:i+n])
			slices.Reverse(reversed)
			if i == 0 && strings.Contains(text, string(secret)) || strings.Contains(squeezed, fmt.Sprintf("%X", part)) || strings.Contains(squeezed, fmt.Sprintf("%X", reversed)) {
				t.Fatalf("%q of %q is in:\n%s", part, secret, text)
			}
		}
	}
}
