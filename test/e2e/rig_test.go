package e2e

import (
	"errors"
	"syscall"
	"testing"

	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/tool/pcsc"
)

func TestClientErrorsKeepTheirCode(t *testing.T) {
	d := pcscd.Start(t, pcscd.Options{})
	ctx := pcscd.Context(t)
	if names, err := ctx.Readers(); len(names) != 0 || err != nil {
		t.Errorf("a private pcscd lists %q, %v", names, err)
	}
	_, err := ctx.Connect("Nobody 00 00", pcsc.Shared, pcsc.AnyProtocol)
	if !errors.Is(err, pcsc.ErrUnknownReader) || err.Error() != "no such reader (0x80100009)" {
		t.Errorf("connecting to no reader: %v", err)
	}

	ended := make(chan error, 1)
	go func() { ended <- ctx.StatusChange([]pcsc.ReaderState{{Reader: pcsc.AnyNewReader}}, pcsc.Forever) }()
	testutil.Eventually(t, "the wait is cancelled", func() bool { return ctx.Cancel() == nil && len(ended) > 0 })
	if err := <-ended; !errors.Is(err, pcsc.ErrCancelled) {
		t.Errorf("a cancelled wait: %v", err)
	}

	d.Stop(t, syscall.SIGTERM)
	if _, err := pcsc.Establish(); !errors.Is(err, pcsc.ErrNoService) {
		t.Errorf("with pcscd stopped: %v", err)
	}
}

func TestPrivateDaemonForksAndRestarts(t *testing.T) {
	d := pcscd.Start(t, pcscd.Options{Daemon: true, Bundles: []pcscd.Bundle{pcscd.Goifd, pcscd.Libccid, pcscd.Acsccid}})
	first := d.PID()
	d.Restart(t)
	if !d.Running() || d.PID() == first {
		t.Errorf("process %d was followed by %d, running: %v", first, d.PID(), d.Running())
	}
}

func TestPrivateBundlesHoldNoLinkToTheMachinesFiles(t *testing.T) {
	pcscd.Prepare(t, pcscd.Options{Bundles: []pcscd.Bundle{pcscd.Goifd, pcscd.Libccid, pcscd.Acsccid}})
	if links := pcscd.Run(t, "find", pcscd.DriversDir, "-type", "l"); links != "" {
		t.Errorf("a test that edits these would edit the machine:\n%s", links)
	}
}
