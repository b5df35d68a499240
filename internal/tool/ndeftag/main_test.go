package ndeftag

import (
	"testing"

	"goifd/internal/rig/testutil"
)

func TestMain(m *testing.M) { testutil.SeededMain(m) }
