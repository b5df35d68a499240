package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"goifd/internal/base/text"
	"goifd/readers"
)

type key struct {
	name string
	read func(value) (func(*Settings), error)
}

var keys = []key{
	{"timeout", func(v value) (func(*Settings), error) {
		d, err := v.duration()
		return func(s *Settings) { s.Timeout, s.TimeoutSet = d, true }, err
	}},
	field("max_command_time", value.duration, func(s *Settings) *time.Duration { return &s.MaxCommandTime }),
	field("allow_escape", value.boolean, func(s *Settings) *bool { return &s.AllowEscape }),
	field("trace", value.boolean, func(s *Settings) *bool { return &s.Trace }),
	field("events", value.boolean, func(s *Settings) *bool { return &s.Events }),
	field("watch_removal", value.boolean, func(s *Settings) *bool { return &s.WatchRemoval }),
	field("dialect", value.portable, func(s *Settings) *bool { return &s.Portable }),
	field("guards", value.boolean, func(s *Settings) *bool { return &s.Guards }),
	field("model", value.model, func(s *Settings) **readers.Model { return &s.Model }),
	field("level", value.level, func(s *Settings) *readers.Level { return &s.Level }),
	field("max_rate", value.rate, func(s *Settings) *int { return &s.MaxRate }),
	field("max_baud", value.baud, func(s *Settings) *int { return &s.MaxBaud }),
	field("detach_kernel_driver", value.boolean, func(s *Settings) *bool { return &s.DetachKernelDriver }),
	field("adapter", value.adapter, func(s *Settings) *string { return &s.Adapter }),
	field("key_file", value.path, func(s *Settings) *string { return &s.KeyFile }),
}

func field[T any](name string, read func(value) (T, error), place func(*Settings) *T) key {
	return key{name, func(v value) (func(*Settings), error) {
		x, err := read(v)
		return func(s *Settings) { *place(s) = x }, err
	}}
}

func keyNames() []string {
	names := make([]string, len(keys))
	for i, k := range keys {
		names[i] = k.name
	}
	return names
}

// value is the right side of a setting, with a string's quotes and escapes resolved.
type value struct {
	kind unstable.Kind
	text string
}

func (v value) boolean() (bool, error) {
	if v.kind != unstable.Bool {
		return false, errors.New("must be true or false, without quotes")
	}
	return v.text == "true", nil
}

func (v value) integer(least int) (int, error) {
	n, err := strconv.ParseInt(v.text, 0, 32)
	if v.kind != unstable.Integer || err != nil || int(n) < least {
		return 0, fmt.Errorf("must be a whole number from %d up, without quotes", least)
	}
	return int(n), nil
}

func (v value) rate() (int, error) { return v.integer(0) }

// baud is at least the speed that a serial reader starts at.
func (v value) baud() (int, error) { return v.integer(9600) }

// duration takes no bare number, since seconds and milliseconds are both likely.
func (v value) duration() (time.Duration, error) {
	d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(v.text, " ", "")))
	if v.kind != unstable.String || err != nil || d < time.Millisecond || d > 1000*time.Hour {
		return 0, errors.New(`must be a time with its unit, in quotes, such as "30s" or "5m" (from "1ms" to "1000h")`)
	}
	return d, nil
}

// oneOf returns the index of the word that the value is.
func (v value) oneOf(words ...string) (int, error) {
	for i, word := range words {
		if v.kind == unstable.String && strings.EqualFold(strings.TrimSpace(v.text), word) {
			return i, nil
		}
	}
	return 0, fmt.Errorf("%w The choices are: %s", text.Unknown("value", v.text, words), strings.Join(words, ", "))
}

func (v value) portable() (bool, error) {
	i, err := v.oneOf("native", "portable")
	return i == 1, err
}

func (v value) model() (*readers.Model, error) {
	words := append([]string{"auto"}, ModelKeys()...)
	i, err := v.oneOf(words...)
	return readers.ByKey(words[i]), err
}

func (v value) level() (readers.Level, error) {
	words := []string{readers.LevelUnset: "auto"}
	for l := readers.LevelCharacter; l <= readers.LevelExtendedAPDU; l++ {
		words = append(words, l.String())
	}
	i, err := v.oneOf(words...)
	return readers.Level(i), err
}

func (v value) adapter() (string, error) {
	name := strings.ToLower(v.text)
	number, ok := strings.CutPrefix(name, "hci")
	if _, err := strconv.ParseUint(number, 10, 16); v.kind != unstable.String || name != "" && (!ok || err != nil) {
		return "", errors.New(`must name an adapter, such as "hci0"`)
	}
	return name, nil
}

// path does not quote a wrong value: it may be the key itself.
func (v value) path() (string, error) {
	if v.kind != unstable.String || v.text != "" && !filepath.IsAbs(v.text) {
		return "", errors.New(`must be a full path, such as "/etc/goifd/door.key"`)
	}
	return v.text, nil
}
