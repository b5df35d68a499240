package testutil

import (
	"flag"
	"os"
	"testing"
)

// SeededMain is the TestMain of a package with property tests, which then draw the same cases on every
// run. Flags on the command line are parsed later, and win.
func SeededMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "7816"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
