//go:build vm

// Package vm tests the built driver and tool under a real kernel, with its USB and Bluetooth stacks.
package vm

import (
	"testing"

	"goifd/internal/rig/vm"
)

func TestMain(m *testing.M) { vm.Main(m, vm.Options{TwoMachines: true}) }
