package send

import (
	"fmt"

	"goifd/internal/card/family"
	"goifd/internal/settings/config"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/slot"
)

// Exchange is a command and what came of it, in hex.
type Exchange struct {
	Command string `json:"command"`
	Data    string `json:"data"`
	Status  string `json:"status"`
	Meaning string `json:"meaning"`
}

// Run sends the commands in one transaction, and leaves the card as they left it. It goes on after any
// status, but stops at a command that gets no reply. settings is the value of pcscd's GOIFD_CONFIG.
func Run(ctx *pcsc.Context, s slot.Slot, settings string, commands [][]byte, report func(Exchange) error) error {
	if s.Busy {
		return fmt.Errorf("%s: %w", s.Name, pcsc.ErrSharingViolation)
	}
	card, err := ctx.Connect(s.Name, pcsc.Shared, pcsc.AnyProtocol)
	if err != nil {
		return fmt.Errorf("%s: %w", s.Name, err)
	}
	defer card.Disconnect(pcsc.Leave) //nolint:errcheck // it ends the transaction, and fails only if the reader has gone
	if err := card.BeginTransaction(); err != nil {
		return fmt.Errorf("%s: %w", s.Name, err)
	}
	g := glossary{family: family.FromATR(s.ATR).Family, dialect: dialectOf(s, settings)}
	for i, command := range commands {
		reply, err := card.Transmit(command)
		if err != nil {
			return fmt.Errorf("APDU %d of %d: %w; the card may have run it, and no later one was sent", i+1, len(commands), err)
		}
		e := Exchange{Command: fmt.Sprintf("% X", command), Data: fmt.Sprintf("% X", reply), Meaning: "no status word"}
		if len(reply) >= 2 {
			data, status := family.Split(reply)
			e.Data, e.Status, e.Meaning = fmt.Sprintf("% X", data), status.String(), g.explain(command, status)
		}
		if err := report(e); err != nil {
			return err
		}
	}
	return nil
}

func dialectOf(s slot.Slot, settings string) dialect {
	if !s.Ours {
		return native
	}
	file, err := config.LoadFrom(settings)
	if err != nil {
		return unknown
	}
	if file.For(s.Model.Key, config.USBFamily(s.Identity), s.Identity).Portable {
		return portable
	}
	return native
}
