package main

import (
	"github.com/spf13/cobra"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/readerctl"
	"goifd/readers"
)

// The names by which the card and key commands know a slot.

type oldSlot struct {
	name, identity string
	model          *readers.Model
}

type session struct {
	*readerctl.Session
	slot oldSlot
}

func (s *session) bluetoothAddress() (string, error) { return s.Address() }

func (c *readerChoice) pickCard(ctx *pcsc.Context) (oldSlot, error) {
	s, err := c.Card(ctx, nil)
	return oldSlot{s.Name, s.Identity, s.Model}, err
}

func register(func() *cobra.Command) {}
