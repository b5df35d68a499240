package blekey

import (
	"errors"
	"flag"
	"os"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"goifd/internal/rig/testutil"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "3901") // the command line is parsed later, and wins
	_ = flag.Set("rapid.checks", "50")
	os.Exit(m.Run())
}

const address = "AA:BB:CC:DD:EE:FF"

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

// attempt is one process's try, which ends as outcome says; nil is a crash or a lost link.
func attempt(t testutil.TB, key Key, now time.Time, outcome func(*Record) error) error {
	r, err := ReadRecord(address)
	testutil.Must(t, err)
	if err = r.Begin(key, now); err == nil && outcome != nil {
		testutil.Must(t, outcome(r))
	}
	return err
}

func TestARefusedKeyStaysBarredUntilAnotherWorks(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	testutil.Must(t, attempt(t, sample, noon, (*Record).Refuse))
	testutil.Must(t, attempt(t, Key{1}, noon, (*Record).Refuse))
	expectError(t, attempt(t, sample, noon.AddDate(9, 0, 0), nil), "refused the master key")
	other, err := ReadRecord("AA:BB:CC:DD:EE:00")
	testutil.Must(t, err)
	testutil.Must(t, other.Check(sample))
	testutil.Must(t, attempt(t, Factory(), noon, (*Record).Accept))
	testutil.Must(t, attempt(t, sample, noon, nil))
}

func TestAKeyThatWorkedGetsTwoUnansweredTries(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	testutil.Must(t, attempt(t, sample, noon, (*Record).Accept))
	testutil.Must(t, attempt(t, sample, noon, nil))
	testutil.Must(t, attempt(t, sample, noon, (*Record).Withdraw))
	testutil.Must(t, attempt(t, sample, noon, nil))
	for _, now := range []time.Time{noon, noon.AddDate(1, 0, 0), time.Unix(0, 0)} {
		expectError(t, attempt(t, sample, now, nil), "delete "+RecordPath(address))
	}
}

func TestRejectionsAndTriesShareTheLimit(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	for range 2 {
		testutil.Must(t, attempt(t, sample, noon, func(r *Record) error { return errors.Join(r.Accept(), r.Reject()) }))
	}
	for i := range byte(3) {
		testutil.Must(t, attempt(t, Key{i}, noon, (*Record).Refuse))
	}
	expectError(t, attempt(t, sample, noon, nil), "5 tries")
}

func TestAReaderThatWantsPairingIsLeftAloneForAMinute(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	for _, wants := range []bool{false, true, true, false} {
		testutil.Must(t, SetWantsPairing(address, wants))
		if now := time.Now(); WantsPairing(address) != wants || AwaitsPairing(address, now) != wants ||
			AwaitsPairing(address, now.Add(2*time.Minute)) || AwaitsPairing(address, now.Add(-time.Hour)) {
			t.Errorf("wrong after it was set to %t", wants)
		}
	}
}

func TestNoHistoryReachesTheSixthFailure(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	rapid.Check(t, func(t *rapid.T) {
		_ = os.Remove(RecordPath(address))
		now, failures, refused := noon, 0, map[Key]bool{}
		for range 12 {
			now = now.Add(time.Duration(rapid.IntRange(-1, 2).Draw(t, "hours")) * time.Hour)
			key, outcome := Key{rapid.ByteMax(4).Draw(t, "key")}, rapid.IntRange(0, 5).Draw(t, "outcome")
			end := map[int]func(*Record) error{5: (*Record).Accept, 4: (*Record).Refuse, 3: (*Record).Refuse}[outcome]
			if attempt(t, key, now, end) != nil {
				continue
			}
			if refused[key] || failures == 5 {
				t.Fatalf("key %d was tried after %d failures", key[0], failures)
			}
			if failures, refused[key] = failures+1, outcome >= 3; outcome == 5 {
				failures, refused = 0, map[Key]bool{}
			}
		}
	})
}

func TestTheRecordIsPrivateAndHoldsNoKey(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	testutil.Must(t, attempt(t, sample, noon, (*Record).Accept))
	testutil.Must(t, attempt(t, sample, noon, (*Record).Refuse))
	content, err := os.ReadFile(RecordPath(address))
	testutil.Must(t, err)
	info, err := os.Stat(RecordPath(address))
	testutil.Must(t, err)
	if info.Mode().Perm() != 0o600 || strings.Contains(string(content), digits[:8]) {
		t.Errorf("mode %v, content %s", info.Mode(), content)
	}
}

// The fingerprint is the start of: printf 'SALT\xff...\xff' | sha256sum
const version1 = `{"version": 1, "salt": "SALT", "host_half_first": true,
	"tries": [{"key": "847510ad", "time": "2026-01-02T12:00:00Z", "refused": true}]}`

func read(t testutil.TB, content string) (*Record, error) {
	testutil.Must(t, os.WriteFile(RecordPath(address), []byte(content), 0o600))
	return ReadRecord(address)
}

func TestARecordOfVersion1IsUnderstood(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	r, err := read(t, version1)
	testutil.Must(t, err)
	if expectError(t, r.Check(Factory()), "refused the master key"); !r.HostHalfFirst() {
		t.Error("the order of the session key is lost")
	}
}

// The first release wrote this file: the factory key worked and then drew no answer, and Key{1} was refused.
func TestARecordOfTheFirstReleaseOpensWhole(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	stored, err := os.ReadFile("testdata/first-release.json")
	testutil.Must(t, err)
	r, err := read(t, string(stored))
	testutil.Must(t, err)
	testutil.Must(t, r.Check(Factory()))
	if expectError(t, r.Check(Key{1}), "refused the master key"); !r.Worked(Factory()) || !r.HostHalfFirst() {
		t.Errorf("read as %+v", r.state)
	}
	testutil.Must(t, r.save())
	if saved, err := os.ReadFile(RecordPath(address)); err != nil || string(saved) != string(stored) {
		t.Errorf("written back as %s, %v", saved, err)
	}
	testutil.Must(t, attempt(t, Factory(), noon, nil))
	expectError(t, attempt(t, Factory(), noon, nil), "no answer twice")
}

func TestADamagedRecordBarsEveryKey(t *testing.T) {
	t.Setenv(FolderVariable, t.TempDir())
	for _, content := range []string{"", "{}", "null", version1[:50], strings.Replace(version1, ": 1,", ": 2,", 1), "\x00\x00"} {
		_, err := read(t, content)
		expectError(t, err, "no key is tried")
		expectError(t, err, RecordPath(address))
	}
}

func FuzzRecord(f *testing.F) {
	f.Setenv(FolderVariable, f.TempDir())
	f.Add(version1)
	f.Fuzz(func(t *testing.T, content string) {
		if r, err := read(t, content); err == nil && r.Check(Factory()) == nil && len(r.state.Tries) >= maxTries {
			t.Errorf("a sixth try is allowed after %s", content)
		}
	})
}
