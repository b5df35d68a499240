package main

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"

	"goifd/internal/tool/cardcopy"
)

// copyScreen shows progress and asks questions.
type copyScreen struct {
	out   io.Writer
	in    *bufio.Reader
	flags *copyFlags
	stop  <-chan struct{} // ends the wait for an answer

	bar   *progressbar.ProgressBar // on the current line, or nil
	stage string
}

func (s *copyScreen) endLine() {
	if s.bar != nil {
		fmt.Fprintln(s.out)
	}
	s.bar = nil
}

// progress redraws the bar on a terminal; a log gets the full bar only.
func (s *copyScreen) progress(stage string, done, total int) {
	newBar := func(out io.Writer) *progressbar.ProgressBar {
		return progressbar.NewOptions(total, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(fmt.Sprintf("%-21s", stage)),
			progressbar.OptionSetWidth(30), progressbar.OptionSetTheme(progressbar.ThemeASCII), progressbar.OptionThrottle(50*time.Millisecond),
			progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false))
	}
	if !isTerminal(s.out) {
		if done == total {
			bar := newBar(io.Discard)
			_ = bar.Finish() // only a failed write is an error
			fmt.Fprintln(s.out, strings.TrimSpace(bar.String()))
		}
		return
	}
	if s.bar == nil || s.stage != stage || s.bar.GetMax() != total {
		s.endLine()
		s.bar, s.stage = newBar(s.out), stage
	}
	if _ = s.bar.Set(done); done == total {
		s.endLine()
	}
}

func (s *copyScreen) note(text string) {
	s.endLine()
	fmt.Fprintln(s.out, "note:", text)
}

func (s *copyScreen) ask(risk cardcopy.Risk, question string) error {
	allowed, flag := s.flags.yes, "--yes"
	if risk == cardcopy.LastTry {
		allowed, flag = s.flags.lastTry, "--last-try"
	}
	s.endLine()
	fmt.Fprintln(s.out, question)
	if allowed {
		return nil
	}
	fmt.Fprint(s.out, "Go on? [y/N] ")
	answers := make(chan string, 1)
	go func() {
		line, _ := s.in.ReadString('\n') // no answer is no
		answers <- line
	}()
	var answer string
	select {
	case answer = <-answers:
	case <-s.stop:
	}
	if !strings.HasSuffix(answer, "\n") {
		fmt.Fprintln(s.out)
	}
	if isYes(answer) {
		return nil
	}
	return fmt.Errorf("stopped; to go on, answer y or add %s", flag)
}
