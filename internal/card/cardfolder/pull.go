package cardfolder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Pull is an order to take a card out in the middle of a program's work. The zero value is none.
type Pull struct {
	Command int  // counted from 1
	After   bool // the command takes effect, and only its reply is lost
}

func (p Pull) String() string {
	if p.After {
		return fmt.Sprint("after ", p.Command)
	}
	return fmt.Sprint("before ", p.Command)
}

func parsePull(line string) (Pull, error) {
	when, number, _ := strings.Cut(line, " ")
	n, err := strconv.Atoi(number)
	if err != nil || n < 1 || when != "before" && when != "after" {
		return Pull{}, errors.New(`it says neither "before N" nor "after N"`)
	}
	return Pull{n, when == "after"}, nil
}

// PullPath is the file that holds the slot's order until the driver has taken it.
func (s Slot) PullPath() string {
	return filepath.Join(filepath.Dir(s.Path), ".goifd-pull-"+strings.TrimSuffix(filepath.Base(s.Path), ".card"))
}

// Order leaves an order for the card that is in, or else for the next. None withdraws a waiting one.
func (s Slot) Order(p Pull) error {
	if err := os.Remove(s.PullPath()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if p == (Pull{}) {
		return nil
	}
	return writeLine(s.PullPath(), p.String())
}

// TakeOrder hands a waiting order to obey, and only then removes its file, which tells the tool.
func (s Slot) TakeOrder(obey func(Pull)) error {
	line, err := readLine(s.PullPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	p, err := parsePull(line)
	if err != nil {
		return fmt.Errorf("%s: %w", s.PullPath(), err)
	}
	obey(p)
	return os.Remove(s.PullPath())
}
