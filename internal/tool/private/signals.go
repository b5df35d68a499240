package private

/*
#include <errno.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>

enum { FROM_TERMINAL = 0x80 };

static volatile int line;
static struct sigaction before[NSIG];

// In C, because os/signal does not say who sent a signal.
static void pass_on(int number, siginfo_t *info, void *context) {
	int saved = errno;
	unsigned char message = number;
	if (info->si_code == SI_KERNEL && (number == SIGINT || number == SIGQUIT))
		message |= FROM_TERMINAL;
	send(line, &message, 1, MSG_NOSIGNAL | MSG_DONTWAIT);
	errno = saved;
}

static void forward(int number, int fd) {
	struct sigaction action = {.sa_sigaction = pass_on, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
	line = fd;
	sigaction(number, &action, &before[number]);
}

static void restore(int number) { sigaction(number, &before[number], 0); }

static void die_of(int number) {
	prctl(PR_SET_DUMPABLE, 0); // or this core would replace the command's
	signal(number, SIG_DFL);
	raise(number);
}
*/
import "C"

import (
	"os"
	"os/signal"
	"syscall"
)

// fromTerminal marks a signal that the whole process group has had.
const fromTerminal = C.FROM_TERMINAL

var forwarded = []syscall.Signal{
	syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGWINCH,
}

// forwardSignals sends each signal down a socket as one byte.
func forwardSignals(fd int) (stop func()) {
	for _, s := range forwarded {
		C.forward(C.int(s), C.int(fd))
	}
	return func() {
		for _, s := range forwarded {
			C.restore(C.int(s))
		}
	}
}

// outliveSignals leaves an ignored signal ignored, as the command is to inherit that.
func outliveSignals() {
	for _, s := range forwarded {
		if !signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
}

// Exit ends the process as the command ended.
func Exit(status syscall.WaitStatus) {
	if status.Signaled() {
		C.die_of(C.int(status.Signal()))
		os.Exit(128 + int(status.Signal())) // process 1 is immune
	}
	os.Exit(status.ExitStatus())
}
