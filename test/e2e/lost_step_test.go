package e2e

import (
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/tool/pcsc"
)

// Each connection is an event in pcscd, which libpcsclite 2.5.1 can take for the reply to a status call.
func TestAStatusCallOutlivesOtherProgramsEvents(t *testing.T) {
	const connecting = `from smartcard.scard import *
from time import sleep
_, context = SCardEstablishContext(SCARD_SCOPE_SYSTEM)
print("connecting", flush=True)
while True:
    SCardDisconnect(SCardConnect(context, "Desk 00 00", SCARD_SHARE_SHARED, 3)[1], SCARD_LEAVE_CARD)
    sleep(0.0002)`
	deskWithCards(t, pcscd.Options{})
	pcscd.Watch(t, pcscd.Python, "-c", connecting).Wait(t, "connecting")
	ctx := pcscd.Context(t)
	for i := range 3000 {
		if now, err := ctx.State("Desk 00 01"); err != nil || !now.State.Has(pcsc.StatePresent) {
			t.Fatalf("call %d: state %#x, %v", i, now.State, err)
		}
	}
}
