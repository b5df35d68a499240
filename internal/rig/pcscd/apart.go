package pcscd

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
)

// atOnce is how many tests MainApart runs together. They mostly wait for their readers.
const atOnce = 3

// SelectedTests returns the top-level tests of this binary that -run selects.
func SelectedTests() ([]string, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	top, _, _ := strings.Cut(flag.Lookup("test.run").Value.String(), "/")
	names, err := exec.Command(self, "-test.list="+cmp.Or(top, ".")).Output()
	if err != nil {
		return nil, fmt.Errorf("listing the tests: %w", err)
	}
	return strings.Fields(string(names)), nil
}

// RunFlag narrows -run to some top-level tests, and keeps its choice of subtests.
func RunFlag(names ...string) string {
	_, below, _ := strings.Cut(flag.Lookup("test.run").Value.String(), "/")
	return "-test.run=^(" + strings.Join(names, "|") + ")$/" + below
}

// ExitIfListing serves -list, which needs no build and no namespaces.
func ExitIfListing(m *testing.M) {
	if flag.Parse(); flag.Lookup("test.list").Value.String() != "" {
		os.Exit(m.Run())
	}
}

// MainApart is Main with a process and namespaces for each top-level test. Tests then run side by side,
// and none inherits another's libpcsclite: 2.5's fails once it meets a pcscd with fewer slots than the last.
func MainApart(m *testing.M) {
	ExitIfListing(m)
	if Isolated() {
		Main(m)
	}
	command := isolatedCommand()
	names, err := SelectedTests()
	if err != nil {
		log.Fatal(err)
	}

	var (
		running sync.WaitGroup
		places  = make(chan struct{}, atOnce)
		mu      sync.Mutex
		status  int
	)
	for _, name := range names {
		places <- struct{}{}
		running.Go(func() {
			out, err := exec.Command(command[0], append(slices.Clone(command[1:]), RunFlag(name))...).CombinedOutput()
			<-places
			mu.Lock()
			defer mu.Unlock()
			os.Stdout.WriteString(strings.TrimSuffix(string(out), "PASS\n"))
			if err != nil {
				log.Printf("%s: %v", name, err)
				status = 1
			}
		})
	}
	running.Wait()
	os.Exit(status)
}
