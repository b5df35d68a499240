package serialframe

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/rig/serialport"
	"goifd/internal/rig/testutil"
	"goifd/internal/wire/ccidmsg"
	"goifd/virtual"
)

func behindServer(t *testing.T, options serialport.Options) *serialport.Port {
	t.Parallel()
	port, err := serialport.Listen(virtual.New(virtual.ACR1281S()).Interface(0), options)
	testutil.Must(t, err)
	t.Cleanup(port.Close)
	return port
}

func TestTCPNeverTouchesTheSpeed(t *testing.T) {
	reader := behindServer(t, serialport.Options{Speed: 57600, Flaws: serialport.Flaws{Echo: true, Stray: true}})
	if version, err := ProbeTCP(reader.Path()); err != nil || version != "ACR1281S_V303.0" {
		t.Errorf("got %q, %v", version, err)
	}
	link, err := DialTCP(context.Background(), reader.Path(), logging.Logger{})
	testutil.Must(t, err)
	defer link.Transport.Close()
	testutil.Must(t, link.Transport.Send(body(hex(printedCommands[0]))))
	reply, err := link.Transport.Receive(soon())
	testutil.Must(t, err)
	if speed, _ := reader.Mode(); speed != 57600 || ccidmsg.Message(reply).CommandStatus() != ccidmsg.Failed {
		t.Errorf("the reader is at %d, and a client's request for 9600 gave %X", speed, reply)
	}
	if link.Events || link.Identity != "tcp:"+reader.Path() {
		t.Errorf("%+v", link)
	}

	reader.Unplug()
	if _, err := link.Transport.Receive(soon()); err == nil || !strings.Contains(err.Error(), "closed the connection") {
		t.Error(err)
	}
}

func TestASilentDeviceServerIsNamed(t *testing.T) {
	reader := behindServer(t, serialport.Options{})
	reader.PowerOff()
	if _, err := ProbeTCP(reader.Path()); err == nil || !strings.Contains(err.Error(), "no reader answers behind "+reader.Path()) {
		t.Error(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	if _, err := DialTCP(ctx, reader.Path(), logging.Logger{}); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ccid.ErrTimeout) {
		t.Error(err)
	}
}
