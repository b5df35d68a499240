package readerctl

import (
	"strings"
	"time"

	"goifd/readers"
)

// Reading is one command that only asks.
type Reading struct {
	Name string
	Read func() (string, error)
}

// Readings returns one for each register of the model that can be read, and for its clock. None has an
// answer that tells one unit from another.
func (r *Reader) Readings() (all []Reading) {
	var registers []*register
	names := map[*register][]string{}
	for _, s := range r.Settings() {
		if names[s.register] == nil && s.Readable() {
			registers = append(registers, s.register)
		}
		names[s.register] = append(names[s.register], s.Name)
	}
	for _, g := range registers {
		all = append(all, Reading{names[g][0], func() (string, error) {
			values, err := r.Get(names[g])
			var words []string
			for _, v := range values {
				words = append(words, v.Name+"="+v.Text)
			}
			return strings.Join(words, " "), err
		}})
	}
	if r.Model.Dialect == readers.DialectJinmuyu {
		all = append(all, Reading{"clock", func() (string, error) {
			t, err := r.Clock()
			return t.Format(time.DateTime), err
		}})
	}
	return all
}
