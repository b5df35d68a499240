// Package e2e tests the built driver and tool through a real pcscd, with no virtual machine.
package e2e

import (
	"testing"

	"goifd/internal/rig/pcscd"
)

func TestMain(m *testing.M) { pcscd.MainApart(m) }
