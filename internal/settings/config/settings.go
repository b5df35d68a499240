// Package config reads the settings file.
package config

import (
	"time"

	"goifd/readers"
)

// Settings are the values in force for one reader.
type Settings struct {
	Timeout        time.Duration // timeout: silence after which a command fails
	TimeoutSet     bool          // the file names timeout, be it with the default's value
	MaxCommandTime time.Duration // max_command_time: ends a reader's endless time extensions
	AllowEscape    bool          // allow_escape: also pass undocumented and key-changing escapes
	Trace          bool          // trace: log every exchange, secrets masked
	Events         bool          // events: false polls instead, as two-wire RS-485 needs
	WatchRemoval   bool          // watch_removal: ask an eventless reader for its card during a command

	Portable bool // dialect = "portable" rather than "native"
	Guards   bool // guards: stop FF-class commands that can only do harm

	Model   *readers.Model // model: treat the reader as this one; nil goes by its ID
	Level   readers.Level  // level: overrides the descriptor's exchange level
	MaxRate int            // max_rate: cap on the card's rate in bit/s; 0 is none

	MaxBaud            int    // max_baud: cap on the serial line's speed
	DetachKernelDriver bool   // detach_kernel_driver: take the device from a kernel NFC driver
	Adapter            string // adapter: such as "hci1"; empty is the lowest-numbered
	KeyFile            string // key_file: the Bluetooth master key; empty is the factory key
}

// Default returns the settings that hold with no file.
func Default() Settings {
	return Settings{
		Timeout:        90 * time.Second,
		MaxCommandTime: 30 * time.Minute,
		Events:         true,
		Guards:         true,
		MaxBaud:        230400,
	}
}
