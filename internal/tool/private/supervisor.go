package private

import (
	"bufio"
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/feeder"
)

// supervisor is the parent of pcscd and of the command. One goroutine signals and reaps them, so it
// never signals a number that has been reused.
type supervisor struct {
	plan
	signals chan byte // from the caller; closed when that has gone
	ended   chan os.Signal

	daemon, command int // 0 unless running
	group           int // the caller's process group
}

// Supervise does what Run has planned, given the number of their socket.
func Supervise(descriptor string) error {
	fd, err := strconv.Atoi(descriptor)
	if err != nil {
		return err
	}
	syscall.CloseOnExec(fd)
	outliveSignals()
	line := os.NewFile(uintptr(fd), "caller")
	in := bufio.NewReader(line)
	s := &supervisor{signals: make(chan byte), ended: make(chan os.Signal, 1), group: syscall.Getpgrp()}
	if err := gob.NewDecoder(in).Decode(&s.plan); err != nil {
		return err
	}
	signal.Notify(s.ended, syscall.SIGCHLD)
	go func() {
		defer close(s.signals)
		for b, err := in.ReadByte(); err == nil; b, err = in.ReadByte() {
			s.signals <- b
		}
	}()
	r := report{Status: exitStatus(1)}
	if s.Ordinary == nil {
		err = hideSocket()
		r.CannotHide = err != nil
	} else {
		syscall.CloseOnExec(s.Ordinary.Lock)
	}
	if err == nil {
		r.Status, err = s.run()
	}
	if err != nil {
		r.Error = err.Error()
	}
	_ = gob.NewEncoder(line).Encode(r) // the caller may have been killed
	return nil
}

func (s *supervisor) run() (status syscall.WaitStatus, err error) {
	defer s.clearUp()
	reader, err := s.prepare()
	if err != nil {
		return exitStatus(1), err
	}
	ready := make(chan error, 1)
	go func() { ready <- awaitReader(reader) }()
	for {
		select {
		case err := <-ready:
			if err != nil {
				return exitStatus(1), s.withLog(err)
			}
			if status, err := s.startCommand(); err != nil {
				return status, err
			}
		case b, alive := <-s.signals:
			switch number := syscall.Signal(b &^ fromTerminal); {
			case !alive:
				return exitStatus(1), nil
			case s.command == 0 && number != syscall.SIGWINCH && !signal.Ignored(number):
				return syscall.WaitStatus(number), nil
			case s.command != 0 && (b&fromTerminal == 0 || !s.commandInGroup()):
				_ = syscall.Kill(s.command, number) // it may have become another user's
			}
		case <-s.ended:
			status, done := s.reap()
			switch {
			case s.daemon == 0 && s.command == 0:
				return cmp.Or(status, exitStatus(1)), s.withLog(errors.New("the private pcscd ended early"))
			case done:
				return status, nil
			}
		}
	}
}

// commandInGroup reports whether the terminal's signals still reach the command.
func (s *supervisor) commandInGroup() bool {
	group, _ := syscall.Getpgid(s.command) // it is not reaped yet
	return group == s.group
}

// prepare fills the folder and starts pcscd.
func (s *supervisor) prepare() (*feeder.Reader, error) {
	model, err := cardfolder.FindModel(s.Model)
	if err = errors.Join(err, adoptOrphans(), s.layOut()); err != nil {
		return nil, err
	}
	reader := &feeder.Reader{Folder: cardFolder, Model: model}
	if err := reader.Stock(s.Cards); err != nil {
		return nil, err
	}
	s.daemon, err = s.startDaemon()
	return reader, err
}

func awaitReader(reader *feeder.Reader) error {
	for limit := time.Now().Add(time.Minute); !listening(socket); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(limit) {
			return errors.New("the private pcscd did not start")
		}
	}
	return reader.AwaitStock()
}

// startCommand fails with a shell's status.
func (s *supervisor) startCommand() (status syscall.WaitStatus, err error) {
	cmd := exec.Command(s.Command[0], s.Command[1:]...)
	if errors.Is(cmd.Err, exec.ErrDot) { // the user's PATH says so
		cmd.Err = nil
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = os.Stdin, os.Stdout, os.Stderr, &syscall.SysProcAttr{}
	s.command, err = start(cmd, func() error { return nil })
	switch {
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, fs.ErrNotExist):
		return exitStatus(127), fmt.Errorf("%s: command not found", s.Command[0])
	case err != nil:
		return exitStatus(126), fmt.Errorf("%s: %w", s.Command[0], cmp.Or(errors.Unwrap(err), err))
	}
	// The command stays in the caller's process group. What kills or stops that must spare this process.
	_ = syscall.Setpgid(0, 0)
	return 0, nil
}

// start runs a child that dies with this process. The kernel ties that to the parent thread, so each
// child gets one for good, which prepare may alter.
func start(cmd *exec.Cmd, prepare func() error) (pid int, err error) {
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		err := errors.Join(prepare(), withholdMounting())
		if err == nil {
			err = cmd.Start()
		}
		started <- err
		select {}
	}()
	if err := <-started; err != nil {
		return 0, err
	}
	return cmd.Process.Pid, nil
}

// reap collects the children that have ended, and reports whether the command is one.
func (s *supervisor) reap() (command syscall.WaitStatus, done bool) {
	for {
		var status syscall.WaitStatus
		switch pid, _ := syscall.Wait4(-1, &status, syscall.WNOHANG, nil); {
		case pid <= 0:
			return command, done
		case pid == s.command:
			s.command, command, done = 0, status, true
		case pid == s.daemon:
			s.daemon = 0
		}
	}
}

// clearUp ends every process. A card is saved before each reply, so pcscd has nothing to finish.
func (s *supervisor) clearUp() {
	for _, pid := range []int{s.command, s.daemon} {
		if pid != 0 {
			kill(pid)
		}
	}
	killDescendants()
	if s.Ordinary != nil {
		s.Ordinary.clear()
	}
}
