package feeder

import (
	"os"
	"strings"
	"testing"

	"goifd/internal/card/cardfolder"
	"goifd/internal/card/family"
	"goifd/internal/tool/dumpfile"
)

func TestEachCardIsDealtASlotOfItsOwn(t *testing.T) {
	load := func(name string) (*dumpfile.Card, error) {
		info, err := os.Stat(".")
		return &dumpfile.Card{Image: family.ByName(name).New(), Source: info}, err
	}
	for _, c := range []struct{ cards, sams, want string }{
		{"mifare1k sle4442", "", "contactless contact"},
		{"iso7816 iso7816", "", "contact sam"},
		{"", "iso7816", "sam"},
		{"sle4442 sle4428", "", ""},
		{"", "sle4442", ""},
	} {
		dealt, err := Deal(cardfolder.Default, strings.Fields(c.cards), strings.Fields(c.sams), false, load)
		var roles []string
		for _, card := range dealt {
			roles = append(roles, cardfolder.Default.Row.Roles[card.Slot].String())
		}
		if strings.Join(roles, " ") != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%+v: %v, %v", c, roles, err)
		}
	}
}
