package serialport

import (
	"sync"

	wire "goifd/internal/wire/fwmsg"
	"goifd/virtual"
)

// core is the device under the Injector. It knows whether a command still runs, since the reader
// takes no frame then.
type core struct {
	virtual.Device
	mu      sync.Mutex // held while a reply is passed on, so that no frame slips in between
	running bool
}

func (c *core) busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running
}

func (c *core) setRunning(running bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = running
}

func (c *core) Command(message []byte) {
	c.setRunning(true)
	c.Device.Command(message)
}

func (c *core) Reset() {
	c.Device.Reset()
	c.setRunning(false)
}

func (c *core) Connect(host func([]byte)) {
	c.Device.Connect(func(message []byte) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(message) >= wire.HeaderLength && wire.Message(message).Status()&wire.TimeExtension == 0 {
			c.running = false
		}
		host(message)
	})
}
