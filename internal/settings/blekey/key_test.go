package blekey

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"goifd/internal/rig/testutil"
)

const digits = "11223344556677881122334455667788"

var sample = Key(testutil.Hex(digits))

func write(t *testing.T, content string, mode os.FileMode) string {
	path := filepath.Join(t.TempDir(), "key")
	if err := errors.Join(os.WriteFile(path, []byte(content), mode), os.Chmod(path, mode)); err != nil {
		t.Fatal(err)
	}
	return path
}

func expectError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want an error with %q", err, part)
	}
}

func TestKeyFilesAsPeopleWriteThem(t *testing.T) {
	for _, content := range []string{
		digits, "\uFEFF" + digits + "\r\n", "0x" + digits, "# door\n11 22 33 44 55 66 77 88 # first half\n11:22:33:44:55:66:77:88\n",
		"\xFF\xFE" + strings.Join(strings.Split(digits, ""), "\x00") + "\x00",
	} {
		if key, err := Load(write(t, content, 0o640)); err != nil || key != sample {
			t.Errorf("%q: got % X, %v", content, key[:], err)
		}
	}
	if key, err := Load(""); err != nil || !bytes.Equal(key[:], bytes.Repeat([]byte{0xFF}, 16)) {
		t.Errorf("the factory key is % X, %v", key[:], err)
	}
}

func TestBadKeyFilesAreRefusedWithoutShowingTheKey(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		write(t, digits, 0o604):           "everyone can read",
		write(t, digits, 0o602):           "everyone can write",
		write(t, "", 0o600):               "has 0 bytes",
		write(t, digits+"11", 0o600):      "has 17 bytes",
		write(t, digits[1:], 0o600):       "not hex",
		write(t, "key = "+digits, 0o600):  "not hex",
		filepath.Join(t.TempDir(), "not"): "no such file",
		t.TempDir():                       "not a regular file",
		pipe:                              "not a regular file",
	} {
		_, err := Load(path)
		expectError(t, err, want)
		expectError(t, err, path)
		if strings.Contains(strings.ReplaceAll(fmt.Sprint(err), path, ""), "2233") {
			t.Errorf("the key shows in: %v", err)
		}
	}
}

func TestAKeyDoesNotPrint(t *testing.T) {
	for _, verb := range []string{"%v", "%#v", "%s", "%x", "% X", "%d"} {
		if got := fmt.Sprintf(verb, sample); got != "(master key)" {
			t.Errorf("%s gives %s", verb, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(digits + " # comment")
	f.Fuzz(func(t *testing.T, s string) {
		key, err := Parse(s)
		if again, _ := Parse(fmt.Sprintf("%X", key[:])); err == nil && again != key {
			t.Errorf("%q does not survive being written out", s)
		}
	})
}

func TestChangeSendsTheManualsExample(t *testing.T) {
	const rewrite = "07 20 F1 9F D2 D2 BA 1C 22 E1 6D C1 FE 1B 4B 43 D5 30 27 E7 DA BE A6 1E 4B CD 29 F6 9B 36 25 05 8E 41"
	for reply, want := range map[string]error{"87 01 00": nil, "87 01 01": ErrChangeRefused, "87 00": ErrChangeUnknown, "": ErrChangeUnknown} {
		var sent []string
		err := Change(func(command []byte) ([]byte, error) {
			switch sent = append(sent, fmt.Sprintf("% X", command)); {
			case len(sent) == 1:
				return testutil.Hex("8F 10" + strings.Repeat("11", 16)), nil
			case reply == "":
				return nil, errors.New("the link was lost")
			}
			return testutil.Hex(reply), nil
		}, Factory(), sample)
		if !errors.Is(err, want) || strings.Join(sent, ", ") != "0F 00, "+rewrite {
			t.Errorf("reply %q: got %v after sending %q", reply, err, sent)
		}
	}
}

func TestChangeSendsNoKeyToAnotherKindOfReader(t *testing.T) {
	calls := 0
	err := Change(func([]byte) ([]byte, error) { calls++; return testutil.Hex("63 00"), nil }, Factory(), sample)
	if expectError(t, err, "not an ACR3901U-S1's"); calls != 1 || errors.Is(err, ErrChangeUnknown) {
		t.Errorf("%d commands, %v", calls, err)
	}
}
