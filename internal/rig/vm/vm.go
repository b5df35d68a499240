// Package vm runs a test binary under Debian's kernel in QEMU, for the USB and Bluetooth stacks
// that the host may lack. It needs neither KVM nor root. The guest sees the host's files, and
// whatever it writes is gone when it stops.
package vm

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"goifd/internal/rig/pcscd"
	"goifd/internal/tool/bundle"
	"goifd/readers"
)

// QEMUReader is QEMU's own CCID reader, which holds QEMU's own card.
var QEMUReader = bundle.Reader{ID: readers.ID{Vendor: 0x08E6, Product: 0x4433}, Name: "QEMU reader"}

// Options describe the machine.
type Options struct {
	NoQEMUReader bool
	TwoMachines  bool // share the tests out, since one emulated machine leaves a processor half idle
}

type hostStep struct {
	test string
	run  func() error
}

var hostSteps []hostStep

// BeforeBoot has Main call run on the host if -run selects the named test. It is for work that is
// too slow in the guest, such as compiling. Call it from an init function.
func BeforeBoot(test string, run func() error) { hostSteps = append(hostSteps, hostStep{test, run}) }

// Main is the body of a TestMain. It builds the driver and the tool, boots the machine, and
// runs the test binary in it as root, with the same flags and GOIFD_ variables.
func Main(m *testing.M, o Options) {
	if pcscd.Isolated() {
		os.Exit(m.Run())
	}
	pcscd.ExitIfListing(m)
	log.SetFlags(0)
	status, err := runAll(o)
	if err != nil {
		log.Fatal(err)
	}
	os.Exit(status)
}

func runAll(o Options) (status int, err error) {
	env, err := pcscd.Build()
	if err != nil {
		return 0, err
	}
	if err := runHostSteps(); err != nil {
		return 0, err
	}
	image, err := needImage()
	if err != nil {
		return 0, err
	}
	var halves [2][]string
	if o.TwoMachines {
		names, err := pcscd.SelectedTests()
		if err != nil {
			return 0, err
		}
		for i, name := range names {
			half := 2 * i / len(names)
			halves[half] = append(halves[half], name)
		}
	}
	if len(halves[1]) == 0 {
		return boot(o, image, env, os.Args[1:], os.Stdout)
	}

	only := func(names []string) []string { return append(slices.Clone(os.Args[1:]), pcscd.RunFlag(names...)) }
	var second struct {
		sync.WaitGroup
		output bytes.Buffer
		status int
		err    error
	}
	second.Go(func() { second.status, second.err = boot(o, image, env, only(halves[1]), &second.output) })
	status, err = boot(o, image, env, only(halves[0]), os.Stdout)
	second.Wait()
	os.Stdout.Write(second.output.Bytes())
	return cmp.Or(status, second.status), errors.Join(err, second.err)
}

// boot runs the test binary with args in one machine.
func boot(o Options, image string, env map[string]string, args []string, output io.Writer) (status int, err error) {
	dir, err := os.MkdirTemp("", "goifd-vm")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	if err := writeInitramfs(dir, image, env, args); err != nil {
		return 0, err
	}

	// The test binary's own timeout comes first; this one is for a kernel that hangs.
	ctx := context.Background()
	if timeout, _ := time.ParseDuration(flag.Lookup("test.timeout").Value.String()); timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout+30*time.Second)
		defer cancel()
	}
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", arguments(o, image)...)
	qemu.Dir = dir
	qemu.Stdout = io.MultiWriter(output) // a pipe: QEMU opens it anew, which would truncate a file
	qemu.Stderr = os.Stderr
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	ran := qemu.Run()

	text, _ := os.ReadFile(filepath.Join(dir, "status")) // empty if the guest died
	status, err = strconv.Atoi(string(bytes.TrimSpace(text)))
	if err != nil {
		console, _ := os.ReadFile(filepath.Join(dir, "console"))
		return 0, fmt.Errorf("the virtual machine stopped before the tests ended (QEMU: %w); its console:\n%s", cmp.Or(ran, errors.New("no error")), console)
	}
	return status, nil
}

func runHostSteps() error {
	pattern, _, _ := strings.Cut(flag.Lookup("test.run").Value.String(), "/")
	for _, step := range hostSteps {
		if selected, err := regexp.MatchString(pattern, step.test); err == nil && !selected {
			continue
		}
		if err := step.run(); err != nil {
			return fmt.Errorf("preparing %s: %w", step.test, err)
		}
	}
	return nil
}

func needImage() (string, error) {
	cmd := exec.Command(filepath.Join(pcscd.Root(), "scripts", "need-vm-image"))
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("preparing the kernel: %w", err)
	}
	return strings.TrimSpace(string(out)), nil
}

func arguments(o Options, image string) []string {
	processors := "2"
	if o.TwoMachines {
		processors = "1"
	}
	args := []string{
		"-accel", "tcg", "-smp", processors, "-m", "2G", "-nodefaults", "-display", "none", "-nic", "none", "-no-reboot",
		"-kernel", filepath.Join(image, "vmlinux"), "-initrd", "initramfs",
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable no_timer_check cryptomgr.notests init_on_alloc=0",
		"-serial", "file:console",
		// Two 16550A UARTs, /dev/ttyS1 and /dev/ttyS2, joined as by a null-modem cable.
		"-chardev", "socket,id=near,path=cable,server=on,wait=off", "-device", "isa-serial,index=1,chardev=near",
		"-chardev", "socket,id=far,path=cable", "-device", "isa-serial,index=2,chardev=far",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
		"-device", "virtio-serial-pci",
		"-chardev", "file,id=output,path=/dev/stdout", "-device", "virtserialport,nr=1,chardev=output,name=output",
		"-chardev", "file,id=status,path=status", "-device", "virtserialport,nr=2,chardev=status,name=status",
	}
	if !o.NoQEMUReader {
		args = append(args, "-device", "qemu-xhci", "-device", "usb-ccid", "-device",
			"ccid-card-emulated,backend=certificates,cert1=cert1,cert2=cert2,cert3=cert3,db=sql:"+filepath.Join(image, "card"))
	}
	return args
}
