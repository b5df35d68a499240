package cards_test

import (
	"bytes"
	"slices"
	"testing"

	"goifd/cards"
	"goifd/internal/card/family"
	"goifd/internal/rig/cardtest"
	"goifd/virtual"
)

var (
	hex      = cardtest.Hex
	play     = cardtest.Play
	defaults = cards.Options{Guards: true}
	portable = cards.Options{Guards: true, Portable: true}
)

func acr1281() virtual.Profile { return virtual.ACR1281U("532.02") }
func jinmuyu() virtual.Profile { return virtual.Jinmuyu("MR801") }

// newCard returns a new card in a slot, and its contents.
func newCard(p virtual.Profile, name string, o cards.Options) (*cardtest.Slot, *family.Image) {
	image := family.ByName(name).New()
	return cardtest.NewSlot(p, image, o), image
}

// expectSent checks what reached the reader since the last call.
func expectSent(t *testing.T, s *cardtest.Slot, want ...string) {
	t.Helper()
	if !slices.EqualFunc(s.Sent, want, func(got []byte, want string) bool { return bytes.Equal(got, hex(want)) }) {
		t.Fatalf("the reader got % X, want %q", s.Sent, want)
	}
	s.Sent = nil
}

func TestWholeLifeOfEachFamily(t *testing.T) {
	for _, script := range cardtest.Scripts("life") {
		t.Run(script.Name, func(t *testing.T) {
			script.Run(t, cardtest.NewSlot(acr1281(), script.Chip.New(), defaults))
		})
	}
}

func TestWholeLifeOfEachTag(t *testing.T) {
	for name, p := range map[string]virtual.Profile{"tags": acr1281(), "radio": jinmuyu()} {
		for _, script := range cardtest.Scripts(name) {
			t.Run(name+"/"+script.Name, func(t *testing.T) {
				script.Run(t, cardtest.NewSlot(p, script.Chip.New(), defaults))
			})
		}
	}
}

func TestPortableGivesTheSameBytesOnEveryModel(t *testing.T) {
	for _, script := range cardtest.Scripts("portable") {
		for _, p := range cardtest.Models(script.Chip.Family) {
			t.Run(script.Name+"/"+p.Model.Key, func(t *testing.T) {
				script.Run(t, cardtest.NewSlot(p, script.Chip.New(), portable))
			})
		}
	}
}
