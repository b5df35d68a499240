package e2e

import (
	"testing"

	"goifd/test/internal/soak"
)

func TestSoak(t *testing.T) {
	soak.Run(t, 3000, soak.Serial(t, "North"), soak.Serial(t, "East"), soak.Serial(t, "South"), soak.TCP(t, "West"))
}
