// Package cardtest holds what the tests of memory cards share: scripts of exchanges that run both in
// process and through pcscd, and a slot with the layer over a firmware.
package cardtest

import (
	"bytes"
	"embed"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"goifd/internal/card/family"
	"goifd/internal/rig/testutil"
)

//go:embed scripts
var files embed.FS

// Target is a card that a script can talk to.
type Target interface {
	Transmit(command []byte) ([]byte, error)
	// Reset returns the ATR.
	Reset() []byte
}

// Script is exchanges with one new card.
type Script struct {
	Name  string
	Chip  *family.Chip
	lines []string
}

// Scripts reads a file of the folder scripts. In it, "card TYPE... [: remark]" starts a script for each type.
func Scripts(name string) []Script {
	data, err := files.ReadFile("scripts/" + name + ".txt")
	if err != nil {
		panic(err)
	}
	var all []Script
	for _, block := range strings.Split("\n"+string(data), "\ncard ")[1:] {
		lines := strings.Split(block, "\n")
		types, remark, _ := strings.Cut(lines[0], ":")
		for _, t := range strings.Fields(types) {
			all = append(all, Script{t + remark, family.ByName(t), lines[1:]})
		}
	}
	return all
}

// Run plays the script.
func (s Script) Run(t testing.TB, card Target) {
	t.Helper()
	Play(t, card, s.lines...)
}

// Play runs lines of "COMMAND > REPLY", "reset" and "reset > ATR", with comments from # on.
func Play(t testing.TB, card Target, lines ...string) {
	t.Helper()
	for _, line := range lines {
		content, _, _ := strings.Cut(line, "#")
		command, want, checked := strings.Cut(content, ">")
		var got []byte
		var err error
		switch strings.TrimSpace(command) {
		case "":
			continue
		case "reset":
			if got = card.Reset(); !checked {
				continue
			}
		default:
			got, err = card.Transmit(Hex(command))
		}
		if err != nil || !bytes.Equal(got, Hex(want)) {
			t.Fatalf("%s\ngot % X, error %v", line, got, err)
		}
	}
}

// Hex is testutil.Hex in which a group such as FF*16 repeats.
func Hex(s string) (out []byte) {
	for _, group := range strings.Fields(s) {
		digits, times, repeated := strings.Cut(group, "*")
		n, err := strconv.Atoi(times)
		if !repeated {
			n = 1
		} else if err != nil {
			panic(fmt.Errorf("%s: %w", group, err))
		}
		out = append(out, bytes.Repeat(testutil.Hex(digits), n)...)
	}
	return out
}
