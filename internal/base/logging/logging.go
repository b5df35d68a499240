// Package logging hands log lines to pcscd, or to whatever stands in for it.
package logging

import "fmt"

// Level has the values of pcscd's log priorities.
type Level int

// The levels. pcscd shows Error and above unless it runs with --info or --debug.
const (
	Debug Level = iota
	Info
	Error
	Critical
)

// Logger writes lines under a prefix. The zero value discards them.
type Logger struct {
	sink   func(Level, string)
	prefix string
}

// New returns a Logger that calls sink, possibly from several threads at once.
func New(sink func(Level, string)) Logger { return Logger{sink: sink} }

// Named returns a Logger whose lines also start with name.
func (l Logger) Named(name string) Logger {
	l.prefix += name + ": "
	return l
}

// Debugf logs detail that helps to follow a recovery.
func (l Logger) Debugf(format string, args ...any) { l.logf(Debug, format, args...) }

// Infof logs a change that needs no action.
func (l Logger) Infof(format string, args ...any) { l.logf(Info, format, args...) }

// Errorf logs what the user should see by default.
func (l Logger) Errorf(format string, args ...any) { l.logf(Error, format, args...) }

// Criticalf logs a defect in the driver.
func (l Logger) Criticalf(format string, args ...any) { l.logf(Critical, format, args...) }

func (l Logger) logf(level Level, format string, args ...any) {
	if l.sink != nil {
		l.sink(level, l.prefix+fmt.Sprintf(format, args...))
	}
}
