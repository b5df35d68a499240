package check

import (
	"fmt"
	"slices"
	"time"

	"goifd/internal/tool/pcsc"
	"goifd/readers"
)

// The steps that need a hand.
const (
	stepRemoval   = "removal"
	stepInsertion = "insertion"
)

// Patience is how long a Person has to move a card.
const Patience = 30 * time.Second

// Person is asked to do something, and may decline through the channel.
type Person func(request string) (declined <-chan struct{})

// checkMoves has all cards taken out first, and the contact card put in last: in an ACR1281's exclusive
// mode it hides the contactless one.
func (r *run) checkMoves() {
	var slots []int
	for _, role := range []readers.Role{readers.Contact, readers.Contactless} {
		for i, s := range r.unit {
			if s.Role == role.String() {
				slots = append(slots, i)
			}
		}
	}
	hadCard := map[int]bool{}
	for _, i := range slots {
		if s, _ := r.state(i); s.HasCard() {
			hadCard[i] = true
			r.move(i, stepRemoval)
		}
	}
	for _, i := range slices.Backward(slots) {
		came := r.move(i, stepInsertion)
		if came && r.find(r.unit.label(i), stepPower).Outcome != Passed {
			r.checkCard(i)
		}
		if !hadCard[i] {
			r.move(i, stepRemoval)
		}
	}
}

func (r *run) find(label, name string) Step {
	i := slices.IndexFunc(r.Steps, func(s Step) bool { return s.Slot == label && s.Name == name })
	if i < 0 {
		return Step{Outcome: NotTried}
	}
	return r.Steps[i]
}

func (r *run) move(i int, name string) bool {
	request, in := "Take the card out of the %s slot.", name == stepInsertion
	if in {
		request = "Put a card into the %s slot."
	}
	return r.step(i, name, func() (string, error) {
		s, err := r.free(i)
		switch {
		case r.person == nil:
			return "", skip("it takes a terminal")
		case err != nil:
			return "", err
		case in && s.HasCard():
			return "", skip("the card was not taken out")
		case !in && !s.HasCard():
			return "", skipNoCard
		}
		declined, late := r.person(fmt.Sprintf(request, s.Role)), time.After(Patience)
		for ; err == nil && s.State.Has(pcsc.StatePresent) != in; s, err = r.state(i) {
			select {
			case <-declined:
				return "", skip("skipped")
			case <-late:
				return "", fmt.Errorf("the reader showed none within %v", Patience)
			case <-time.After(50 * time.Millisecond):
			}
		}
		return "seen", err
	})
}
