// Package check is the acceptance test of a reader. It writes nothing to the reader or to a card, spends no
// try, and keeps away from a card that a program is using. Its result tells no unit or card from another.
package check

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/readerctl"
	"goifd/internal/wire/trace"
	"goifd/readers"
)

// Outcome is how a step ended, or what the steps show of an inference.
type Outcome string

// The outcomes. NotTried is of both.
const (
	Passed    Outcome = "passed"
	Failed    Outcome = "failed"
	NotTried  Outcome = "not tried"
	Confirmed Outcome = "confirmed"
	Refuted   Outcome = "refuted"
)

// Step is one thing that was to be tried.
type Step struct {
	Slot         string  `json:"slot,omitempty"` // empty for the reader itself
	Name         string  `json:"name"`
	Outcome      Outcome `json:"outcome"`
	Detail       string  `json:"detail,omitempty"`
	Milliseconds float64 `json:"milliseconds,omitempty"`

	role     string
	cardLeft bool // so its failure shows nothing of the reader
}

// Verdict is what became of one inference.
type Verdict struct {
	ID      string  `json:"id"`
	Claim   string  `json:"claim"`
	Outcome Outcome `json:"outcome"`
	Detail  string  `json:"detail,omitempty"`
}

// Result is a whole check.
type Result struct {
	Reader     string    `json:"reader"` // the model's name
	Model      string    `json:"model"`  // and its key, if it has one
	Link       string    `json:"link"`
	Firmware   string    `json:"firmware,omitempty"`
	Steps      []Step    `json:"steps"`
	Inferences []Verdict `json:"inferences"`
}

// Count returns how many steps had the outcome.
func (r *Result) Count(o Outcome) (n int) {
	for _, s := range r.Steps {
		if s.Outcome == o {
			n++
		}
	}
	return n
}

// String returns the result for a person.
func (r *Result) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s (%s)\n", r.Reader, r.Link)
	heading := ""
	for _, s := range r.Steps {
		if s.Slot != heading {
			heading = s.Slot
			fmt.Fprintf(&b, "\n%s\n", heading)
		}
		took := ""
		if s.Milliseconds > 0 {
			took = fmt.Sprintf("%.1f ms", s.Milliseconds)
		}
		b.WriteString(strings.TrimRight(fmt.Sprintf("  %-9s  %-25s %10s  %s", s.Outcome, s.Name, took, s.Detail), " ") + "\n")
	}
	if len(r.Inferences) > 0 {
		b.WriteString("\ninferences\n")
	}
	for _, v := range r.Inferences {
		fmt.Fprintf(&b, "  %-9s  %s\n", v.Outcome, v.Claim)
		if v.Detail != "" {
			fmt.Fprintf(&b, "%13s(%s)\n", "", v.Detail)
		}
	}
	fmt.Fprintf(&b, "\nSteps: %d passed, %d failed, %d not tried.\n", r.Count(Passed), r.Count(Failed), r.Count(NotTried))
	return b.String()
}

// run is a check under way.
type run struct {
	Result
	unit   Unit
	model  *readers.Model
	person Person
	online bool
	links  []*trace.Trace // the last connection of each interface, by its number
}

// Run checks a reader. With a nil Person it asks for no card to be moved.
func Run(u Unit, person Person) *Result {
	model := u.first().Model
	r := &run{Result: Result{Reader: model.Name, Model: model.Key, Link: u.Link()}, unit: u, model: model, person: person}
	r.checkReader()
	for i := range u {
		r.checkSlot(i)
	}
	r.checkMoves()
	order := func(s Step) int { return slices.IndexFunc(r.Steps, func(o Step) bool { return o.Slot == s.Slot }) }
	r.Steps = slices.SortedStableFunc(slices.Values(r.Steps), func(a, b Step) int { return order(a) - order(b) })
	r.Inferences = r.judge()
	return &r.Result
}

// skip is why a step is not tried.
type skip string

func (s skip) Error() string { return string(s) }

const (
	skipOffline skip = "the reader is not connected"
	skipInUse   skip = "another program is using it"
)

// theReader stands for the index of a slot in a step on the reader itself.
const theReader = -1

// dump matches the bytes that an error quotes of an answer, which may be a serial number.
var dump = regexp.MustCompile(`\[[0-9A-F ]+\]`)

// step tries something, and reports whether it passed.
func (r *run) step(slot int, name string, try func() (detail string, err error)) bool {
	s, began := Step{Name: name, Outcome: Passed}, time.Now()
	if slot != theReader {
		s.Slot, s.role = r.unit.label(slot), r.unit[slot].Role
	}
	var err error = skipOffline
	if r.online || name == stepLink {
		s.Detail, err = try()
	}
	s.Milliseconds = float64(max(time.Since(began).Microseconds(), 1)) / 1000
	if errors.Is(err, pcsc.ErrSharingViolation) {
		err = skipInUse
	}
	if _, skipped := errors.AsType[skip](err); skipped || errors.Is(err, readerctl.ErrUnsupported) {
		s.Outcome, s.Detail, s.Milliseconds = NotTried, err.Error(), 0
	} else if err != nil {
		s.Outcome, s.Detail = Failed, dump.ReplaceAllString(err.Error(), "something else")
		s.cardLeft = errors.Is(err, pcsc.ErrNoCard) || errors.Is(err, pcsc.ErrRemovedCard)
	}
	r.Steps = append(r.Steps, s)
	return err == nil
}
