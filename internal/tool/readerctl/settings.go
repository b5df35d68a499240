package readerctl

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"goifd/internal/base/text"
)

// register is a few bytes of the reader that are read and written together. They are held as a
// little-endian number.
type register struct {
	size     int
	read     func(r *Reader, what string) ([]byte, error) // nil if it cannot be read
	write    func(r *Reader, what string, value []byte) error
	has      func(r *Reader) bool
	volatile bool // the reader changes it by itself, so reading it back proves nothing
}

func (g *register) load(r *Reader, what string) (value uint32, err error) {
	if g.read == nil {
		return 0, nil
	}
	b, err := g.read(r, what)
	for i := 0; err == nil && i < g.size; i++ {
		value |= uint32(b[i]) << (8 * i)
	}
	return value, err
}

func (g *register) store(r *Reader, what string, value uint32) error {
	b := make([]byte, g.size)
	for i := range b {
		b[i] = byte(value >> (8 * i))
	}
	return g.write(r, what, b)
}

// Setting is some bits of a register, under a name.
type Setting struct {
	Name, Help string

	register *register
	mask     uint32
	choices  []choice // nil for a number
	only     string   // the key of the one model that has it, if the others share its register
}

type choice struct {
	word string
	bits uint32
}

// Readable reports whether the reader tells the setting's value.
func (s Setting) Readable() bool { return s.register.read != nil }

// Values describes what the setting accepts. It is empty for one that is only read.
func (s Setting) Values() string {
	switch {
	case s.register.write == nil:
		return ""
	case s.choices == nil:
		return fmt.Sprintf("0..%d", s.mask/s.step())
	}
	return strings.Join(s.words(), "|")
}

func (s Setting) step() uint32 { return s.mask & -s.mask }

func (s Setting) words() (words []string) {
	for _, c := range s.choices {
		words = append(words, c.word)
	}
	return words
}

func (s Setting) format(register uint32) string {
	for _, c := range s.choices {
		if c.bits == register&s.mask {
			return c.word
		}
	}
	if s.choices != nil {
		return fmt.Sprintf("unknown (%02Xh)", register&s.mask/s.step())
	}
	return strconv.Itoa(int(register & s.mask / s.step()))
}

func (s Setting) parse(value string) (bits uint32, err error) {
	if s.register.write == nil {
		return 0, fmt.Errorf("%s can only be read", s.Name)
	}
	word := strings.ToLower(strings.ReplaceAll(value, " ", ""))
	if same, ok := map[string]string{"true": "on", "yes": "on", "false": "off", "no": "off"}[word]; ok {
		word = same
	}
	if i := slices.Index(s.words(), word); i >= 0 {
		return s.choices[i].bits, nil
	}
	if n, err := strconv.ParseUint(word, 10, 32); err == nil && s.choices == nil && uint32(n) <= s.mask/s.step() {
		return uint32(n) * s.step(), nil
	}
	return 0, fmt.Errorf("%s cannot be %q; it takes %s", s.Name, value, s.Values())
}

// Settings returns those that the model's manual gives.
func (r *Reader) Settings() []Setting {
	return slices.DeleteFunc(allSettings(), func(s Setting) bool {
		return !s.register.has(r) || s.only != "" && s.only != r.Model.Key
	})
}

func (r *Reader) setting(settings []Setting, name string) (Setting, error) {
	name = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "_", "-")
	var names []string
	for _, s := range settings {
		if s.Name == name {
			return s, nil
		}
		names = append(names, s.Name)
	}
	if slices.ContainsFunc(allSettings(), func(s Setting) bool { return s.Name == name }) {
		return Setting{}, r.unsupported(name)
	}
	return Setting{}, text.NoneOf("setting", name, names)
}

// Value is a setting as it stands. Text is empty if the reader does not tell.
type Value struct {
	Setting
	Text string
}

// Get reads the named settings.
func (r *Reader) Get(names []string) (values []Value, err error) {
	settings, loaded := r.Settings(), map[*register]uint32{}
	for _, name := range names {
		s, err := r.setting(settings, name)
		if err != nil {
			return nil, err
		}
		v, err := r.value(s, loaded)
		if err != nil {
			return nil, err
		}
		values = append(values, v)
	}
	return values, nil
}

// GetAll reads the settings whose names start with prefix, but for those that the reader says it lacks.
func (r *Reader) GetAll(prefix string) (values []Value, err error) {
	loaded := map[*register]uint32{}
	for _, s := range r.Settings() {
		if !strings.HasPrefix(s.Name, prefix) {
			continue
		}
		if v, err := r.value(s, loaded); err == nil {
			values = append(values, v)
		} else if !errors.Is(err, ErrUnsupported) {
			return nil, err
		}
	}
	if len(values) == 0 {
		return nil, r.unsupported(prefix + "settings")
	}
	return values, nil
}

// value reads a register only if loaded lacks it.
func (r *Reader) value(s Setting, loaded map[*register]uint32) (Value, error) {
	if !s.Readable() {
		return Value{Setting: s}, nil
	}
	if _, ok := loaded[s.register]; !ok {
		bits, err := s.register.load(r, s.Name)
		if err != nil {
			return Value{}, err
		}
		loaded[s.register] = bits
	}
	return Value{s, s.format(loaded[s.register])}, nil
}

// change is all that one Set does to one register.
type change struct {
	register   *register
	names      string
	mask, bits uint32
}

// Set takes assignments of the form NAME=VALUE. It checks them all before it sends anything, leaves
// the other bits of each register alone, and reads back what it wrote.
func (r *Reader) Set(assignments []string) error {
	settings := r.Settings()
	var changes []change
	for _, assignment := range assignments {
		name, value, _ := strings.Cut(assignment, "=")
		s, err := r.setting(settings, name)
		if err != nil {
			return err
		}
		if value == "" && s.Values() != "" {
			return fmt.Errorf("give a value, with no spaces: %s=%s", s.Name, s.Values())
		}
		bits, err := s.parse(value)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(changes, func(c change) bool { return c.register == s.register }); i >= 0 {
			c := &changes[i]
			c.names, c.mask, c.bits = c.names+", "+s.Name, c.mask|s.mask, c.bits&^s.mask|bits
		} else {
			changes = append(changes, change{s.register, s.Name, s.mask, bits})
		}
	}
	for _, c := range changes {
		if err := r.apply(c); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) apply(c change) error {
	g := c.register
	old, err := g.load(r, c.names)
	if err != nil {
		return err
	}
	lasting := g.read != nil && !g.volatile
	if lasting && old&c.mask == c.bits {
		return nil // spares the reader's EEPROM when a script sets this at every boot
	}
	if err := g.store(r, c.names, old&^c.mask|c.bits); err != nil || !lasting {
		return err
	}
	now, err := g.load(r, c.names)
	if err == nil && now&c.mask != c.bits {
		return fmt.Errorf("%s: the reader took the command but did not keep the value", c.names)
	}
	return err
}
