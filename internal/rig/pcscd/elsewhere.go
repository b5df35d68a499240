package pcscd

import (
	"fmt"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
)

// libpcsclite 2.5 gives neither readers nor states in a process that has met a pcscd with more slots
// than the present one. These ask from a new process.

func readersElsewhere(t testing.TB) []string {
	t.Helper()
	const script = `from smartcard.System import readers
for reader in readers(): print(reader)`
	return strings.FieldsFunc(Run(t, Python, "-c", script), func(r rune) bool { return r == '\n' })
}

func stateElsewhere(t testing.TB, reader string) (pcsc.ReaderState, error) {
	t.Helper()
	const script = `import sys
from smartcard.scard import *
_, context = SCardEstablishContext(SCARD_SCOPE_SYSTEM)
for _ in range(20):  # as pcsc.StatusChange does
    code, states = SCardGetStatusChange(context, 0, [(sys.argv[1], SCARD_STATE_UNAWARE)])
    if code == 0:
        print(states[0][1], bytes(states[0][2]).hex(), end="")
        break
else:
    sys.exit(SCardGetErrorMessage(code))`
	now := pcsc.ReaderState{Reader: reader}
	state, atr, _ := strings.Cut(Run(t, Python, "-c", script, reader), " ")
	now.ATR = testutil.Hex(atr)
	_, err := fmt.Sscan(state, &now.State)
	return now, err
}
