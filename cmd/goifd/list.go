package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
)

func init() { register(newListCommand) }

// listedReader is one physical reader. It has no slots if pcscd does not show it.
type listedReader struct {
	Name     string       `json:"name"`
	Identity string       `json:"identity,omitempty"`
	Model    string       `json:"model,omitempty"`
	Driver   string       `json:"driver,omitempty"`
	Slots    []listedSlot `json:"slots"`
}

type listedSlot struct {
	Name  string      `json:"name"`
	Role  string      `json:"role,omitempty"`
	State string      `json:"state"`
	InUse bool        `json:"in_use"`
	Card  *listedCard `json:"card,omitempty"`
}

func newListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Show the readers, their slots and their cards",
		Long: `Show every reader, whichever its driver, with its slots and the cards in them. It sends nothing to a card.
A reader's identity stays the same across replugs and reboots, and names it in the settings file and in --reader.`,
		Args: cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		v := takeSurvey()
		if v.pcscdErr != nil {
			return askDoctor(v.pcscdErr)
		}
		if *asJSON {
			return printJSON(cmd, v.readers())
		}
		printReaders(cmd.OutOrStdout(), v.readers())
		return nil
	}
	return cmd
}

func (v *survey) readers() []listedReader {
	list, rest := []listedReader{}, slices.Clone(v.slots)
	take := func(r listedReader, slots []slot) {
		r.Slots = []listedSlot{}
		for _, s := range slots {
			if i := slices.IndexFunc(rest, func(other slot) bool { return other.name == s.name }); i >= 0 {
				rest = slices.Delete(rest, i, i+1)
				r.Slots = append(r.Slots, describeSlot(s))
				r.Identity, r.Model = cmp.Or(s.identity, r.Identity), cmp.Or(s.model.Key, r.Model)
			}
		}
		if len(r.Slots) == 0 {
			r.Driver = ""
		}
		list = append(list, r)
	}
	for _, e := range v.entries {
		take(listedReader{Name: e.Name, Identity: e.Device, Driver: entryDriver(e)}, v.slotsOf(e))
	}
	for _, device := range v.devices() {
		r, slots := listedReader{Name: usbName(device), Identity: device.Identity(), Model: device.Model.Key}, v.slotsOn(device)
		if len(slots) > 0 {
			r.Driver = v.usbDriver(device, slots)
		}
		if i := slices.IndexFunc(v.configured, func(e setup.Entry) bool { return e.Device == setup.USBDevice(device.ID) }); i >= 0 {
			r.Name = v.configured[i].Name
		}
		take(r, slots)
	}
	for len(rest) > 0 { // pcscd still has them, though their entry or device has gone
		first := rest[0]
		r := listedReader{Name: first.baseName(), Driver: "unknown"}
		if first.ours {
			r.Driver = "goifd"
		}
		take(r, prefer(slices.Clone(rest), first.sameUnit))
	}
	return list
}

func describeSlot(s slot) listedSlot {
	out := listedSlot{Name: s.name, Role: s.role, State: "empty", InUse: s.inUse()}
	switch {
	case s.state.Has(pcsc.StateUnavailable):
		out.State = "unavailable"
	case s.hasCard() && (s.state.Has(pcsc.StateMute) || len(s.atr) == 0):
		out.State = "mute"
	case s.hasCard():
		out.State, out.Card = "present", describeATR(s.atr)
	}
	return out
}

func printReaders(out io.Writer, list []listedReader) {
	if len(list) == 0 {
		fmt.Fprintln(out, `No readers. "goifd doctor" finds out why; "goifd add virtual" makes one to try.`)
	}
	for i, r := range list {
		if i > 0 {
			fmt.Fprintln(out)
		}
		fmt.Fprintln(out, r.Name)
		for _, field := range [][2]string{{"identity", r.Identity}, {"model", r.Model}, {"driver", r.Driver}} {
			if field[1] != "" {
				fmt.Fprintf(out, "  %-9s %s\n", field[0], field[1])
			}
		}
		if len(r.Slots) == 0 {
			fmt.Fprintln(out, `  pcscd does not show this reader; "goifd doctor" finds out why`)
		}
		for _, s := range r.Slots {
			printSlot(out, s)
		}
	}
}

func printSlot(out io.Writer, s listedSlot) {
	state := map[string]string{"empty": "no card", "mute": "a card that does not answer", "unavailable": "unavailable"}[s.State]
	if s.Card != nil {
		state = s.Card.Kind
	}
	if s.InUse {
		state += ", in use"
	}
	role := ""
	if s.Role != "" {
		role = " (" + s.Role + ")"
	}
	fmt.Fprintf(out, "  %q%s: %s\n", s.Name, role, state)
	if s.Card != nil {
		fmt.Fprintf(out, "      ATR %s\n", s.Card.ATR)
		if details := s.Card.details(); len(details) > 0 {
			fmt.Fprintf(out, "      %s\n", strings.Join(details, "; "))
		}
	}
}
