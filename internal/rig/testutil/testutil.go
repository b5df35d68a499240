// Package testutil holds what the tests of several packages share.
package testutil

import (
	"encoding/hex"
	"strings"
	"sync"
	"testing"
	"time"

	"goifd/internal/base/logging"
)

// Hex decodes a literal such as "90 00". It panics on a typing mistake.
func Hex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// TB is what testing's and rapid's tests have in common.
type TB interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Must ends the test if err is not nil.
func Must(t TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Eventually waits until ok holds. The limit is there to end a broken test, not to time one.
func Eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for limit := time.Now().Add(30 * time.Second); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(limit) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Log records log lines.
type Log struct {
	mu    sync.Mutex
	lines []logLine
}

type logLine struct {
	level logging.Level
	text  string
}

// Logger returns a Logger that writes to l.
func (l *Log) Logger() logging.Logger {
	return logging.New(func(level logging.Level, text string) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.lines = append(l.lines, logLine{level, text})
	})
}

// Lines returns what was logged at level or above.
func (l *Log) Lines(level logging.Level) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	var out []string
	for _, line := range l.lines {
		if line.level >= level {
			out = append(out, line.text)
		}
	}
	return out
}

// String returns every line.
func (l *Log) String() string { return strings.Join(l.Lines(logging.Debug), "\n") }
