package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"goifd/internal/rig/pcscd"
)

func TestExamples(t *testing.T) {
	// Each card has a reader to itself, since a contact card turns the contactless side off.
	tap, dip := t.TempDir(), t.TempDir()
	pcscd.Run(t, "goifd", "card", "new", "mifare1k", "--uid", "04A1B2C3", filepath.Join(tap, "contactless.card"))
	pcscd.Run(t, "goifd", "card", "new", "sle4442", filepath.Join(dip, "contact.card"))
	pcscd.Start(t, pcscd.Options{Readers: []pcscd.Entry{{Name: "Tap", Device: "virtual:" + tap}, {Name: "Dip", Device: "virtual:" + dip}}})
	examples := filepath.Join(pcscd.Root(), "examples")

	if out := pcscd.Run(t, pcscd.Python, filepath.Join(examples, "python/read_uid.py")); out != "04 A1 B2 C3\n" {
		t.Errorf("Python printed %q", out)
	}

	// The copy shows that it needs nothing else from the repository.
	alone, contact := t.TempDir(), pcscd.WaitReaders(t, "Dip", 3)[0]
	noError(t, os.CopyFS(alone, os.DirFS(filepath.Join(examples, "go"))))
	pcscd.WaitCard(t, contact)
	if out := pcscd.Run(t, "go", "-C", alone, "run", "-trimpath", "main.go", contact); !strings.HasPrefix(out, "A2 13 10 91 ") || len(strings.Fields(out)) != 32 {
		t.Errorf("Go printed %q", out)
	}
}

func TestThePytestExample(t *testing.T) {
	example := filepath.Join(pcscd.Root(), "examples/python/test_ticket.py")
	newRunDesk(t).expect("4 passed", `PYTHONDONTWRITEBYTECODE=1 goifd run --card ticket.card -- `+pcscd.Python+` -m pytest -p no:cacheprovider `+example)
}
