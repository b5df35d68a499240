package cardcopy

import (
	"fmt"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
	"goifd/readers"
)

// InSlot gives the Copier a slot's card to itself while work runs. Then it takes the card's power, as
// a reset alone leaves an SLE4442 unlocked.
func (c *Copier) InSlot(ctx *pcsc.Context, s slot.Slot, work func() error) error {
	card, err := ctx.Connect(s.Name, pcsc.Shared, pcsc.AnyProtocol)
	if err == nil {
		defer card.Disconnect(pcsc.Unpower) //nolint:errcheck // it fails only if the card has left
		err = card.BeginTransaction()
	}
	if err != nil {
		return fmt.Errorf("connecting to the card in %s: %w", s.Name, err)
	}
	defer card.EndTransaction(pcsc.Unpower) //nolint:errcheck // so that no waiting program finds the card open
	status, err := card.Status()
	if err != nil {
		return err
	}
	c.Card, c.ATR, c.MultiBlock = card, status.ATR, s.Model.Dialect == readers.DialectACR1281
	c.Frames = s.Model.Dialect == readers.DialectJinmuyu
	c.Reselect = func() error { return card.Reconnect(pcsc.Shared, pcsc.AnyProtocol, pcsc.Reset) }
	return work()
}
