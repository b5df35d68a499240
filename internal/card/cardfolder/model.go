// Package cardfolder is what the driver and the tool agree on about a virtual reader's folder: its
// model, its slots' files, the cards that have left, and the order to pull one.
package cardfolder

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"goifd/internal/base/text"
	"goifd/internal/card/cardfile"
	"goifd/readers"
)

const modelFile = ".goifd-model"

// Model is a reader that a folder can be.
type Model struct {
	Name string // finer than the row's key, which Jinmuyu's readers share
	Row  *readers.Model
}

// Default is the model of a folder that names none.
var Default = Model{readers.ACR1281U.Key, readers.ACR1281U}

// Models lists the readers of the manuals.
func Models() []Model {
	models := []Model{Default}
	for _, row := range []*readers.Model{readers.ACR1281S, readers.ACM1281U, readers.ACR3901U} {
		models = append(models, Model{row.Key, row})
	}
	for _, name := range []string{"mr791", "mr7911", "mr801", "mr811", "mr8111", "mr881"} {
		models = append(models, Model{name, readers.Jinmuyu})
	}
	return models
}

// ModelNames lists the names of Models.
func ModelNames() (names []string) {
	for _, m := range Models() {
		names = append(names, m.Name)
	}
	return names
}

// FindModel returns the model that a person names, with or without the part after the dash.
func FindModel(name string) (Model, error) {
	wanted := strings.ToLower(name)
	if wanted == readers.Jinmuyu.Key {
		wanted = "mr801"
	}
	for _, m := range Models() {
		if short, _, _ := strings.Cut(m.Name, "-"); wanted == m.Name || wanted == short {
			return m, nil
		}
	}
	return Model{}, text.NoneOf("model", name, ModelNames())
}

// ReadModel returns a folder's model, and with an error the default.
func ReadModel(folder string) (Model, error) {
	path := filepath.Join(folder, modelFile)
	name, err := readLine(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return Default, nil
	} else if err != nil {
		return Default, err
	}
	m, err := FindModel(name)
	if err != nil {
		return Default, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

// WriteModel sets the model that a folder is from pcscd's next start.
func WriteModel(folder string, m Model) error {
	return writeLine(filepath.Join(folder, modelFile), m.Name)
}

// writeLine replaces a file in one step. It follows no link, since root may be writing in pcscd's folder.
func writeLine(path, line string) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".goifd-*.tmp")
	if err != nil {
		return err
	}
	_, err = f.WriteString(line + "\n")
	if err = errors.Join(err, f.Chmod(0o644), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return nil
}

// readLine reads a file of a few words. A pipe or a device in its place does not hold it up.
func readLine(path string) (string, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return "", errors.Join(fmt.Errorf("%s is not a file", path), err)
	}
	content, err := io.ReadAll(io.LimitReader(f, 64))
	line, _ := cardfile.AsText(content)
	return strings.TrimSpace(line), err
}

// Slot is a slot that takes a card.
type Slot struct {
	Number int
	Role   readers.Role
	Path   string // of its card's file
}

// Slots lists the model's slots in a folder.
func (m Model) Slots(folder string) (slots []Slot) {
	for n, role := range m.Row.Roles {
		name := cardfile.SlotFile(role)
		if slices.Contains(m.Row.Roles[:n], role) {
			name = role.String() + "2.card"
		}
		if role != readers.Controller {
			slots = append(slots, Slot{n, role, filepath.Join(folder, name)})
		}
	}
	return slots
}

// Full reports whether the slot has a file.
func (s Slot) Full() bool {
	_, err := os.Lstat(s.Path)
	return err == nil
}
