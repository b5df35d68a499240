package pcscd

import (
	"cmp"
	"flag"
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

// MainApart is Main with a process and namespaces for each top-level test. Tests then run side by side,
// and none inherits another's libpcsclite: 2.5's fails once it meets a pcscd with fewer slots than the last.
func MainApart(m *testing.M) {
	flag.Parse()
	if Isolated() || flag.Lookup("test.list").Value.String() != "" {
		Main(m)
	}
	command := isolatedCommand()
	top, below, _ := strings.Cut(flag.Lookup("test.run").Value.String(), "/")
	with := func(arg string) *exec.Cmd {
		return exec.Command(command[0], slices.Concat(command[1:], []string{arg})...)
	}
	names, err := with("-test.list=" + cmp.Or(top, ".")).Output()
	if err != nil {
		log.Fatalf("listing the tests: %v", err)
	}

	var (
		running sync.WaitGroup
		places  = make(chan struct{}, atOnce)
		mu      sync.Mutex
		status  int
	)
	for name := range strings.FieldsSeq(string(names)) {
		places <- struct{}{}
		running.Go(func() {
			out, err := with("-test.run=^" + name + "$/" + below).CombinedOutput()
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
