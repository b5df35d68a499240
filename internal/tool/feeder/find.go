package feeder

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
)

// FolderVariable names, inside "goifd run", the folder of pcscd's only reader. Asking pcscd takes a
// connection, which a program under test may notice or keep out.
const FolderVariable = "GOIFD_RUN_FOLDER"

const scheme = string(setup.Virtual) + ":"

// Find returns the one virtual reader that is meant, and those of its slots that are.
func Find(ctx *pcsc.Context, choice slot.Choice) (*Reader, []cardfolder.Slot, error) {
	all, err := virtualSlots(ctx)
	if err != nil {
		return nil, nil, err
	} else if len(all) == 0 {
		return nil, nil, errors.New(`pcscd has no virtual reader; "goifd run" starts one, and "sudo goifd add virtual" adds one`)
	}
	chosen, list := choice.Among(all), ""
	for _, s := range all {
		list += fmt.Sprintf("\n  %s (%s)", s.Name, s.Role)
	}
	if len(chosen) == 0 {
		return nil, nil, fmt.Errorf("no virtual reader is called %q; there are:%s", choice, list)
	} else if slices.ContainsFunc(chosen, func(s slot.Slot) bool { return !s.SameUnit(chosen[0]) }) {
		return nil, nil, fmt.Errorf("there are several virtual readers; choose one with --reader:%s", list)
	}
	r := &Reader{Folder: strings.TrimPrefix(chosen[0].Identity, scheme), name: unitName(chosen[0].Name)}
	if r.Model, err = cardfolder.ReadModel(r.Folder); err != nil {
		return nil, nil, err
	}
	slots := slices.DeleteFunc(r.Model.Slots(r.Folder), func(s cardfolder.Slot) bool {
		return !slices.ContainsFunc(chosen, func(c slot.Slot) bool { return c.Name == r.slotName(s.Number) })
	})
	if len(slots) == 0 {
		return nil, nil, fmt.Errorf("%s takes no card", chosen[0].Name)
	}
	return r, slots, nil
}

// unitName drops the slot's number.
func unitName(name string) string { return name[:max(0, len(name)-len(" 00"))] }

func virtualSlots(ctx *pcsc.Context) (slots []slot.Slot, err error) {
	names, err := ctx.Readers()
	if err != nil {
		return nil, err
	}
	folders := map[string]string{} // by unit
	if folder := os.Getenv(FolderVariable); folder != "" && len(names) > 0 {
		folders[unitName(names[0])] = folder
	} else if folders, err = askForFolders(names); err != nil {
		return nil, err
	}
	for _, unit := range slices.Sorted(maps.Keys(folders)) {
		r := Reader{name: unit}
		model, _ := cardfolder.ReadModel(folders[unit]) // Find reports a fault of the chosen one
		for n, role := range model.Row.Roles {
			slots = append(slots, slot.Slot{Name: r.slotName(n), Role: role.String(), Model: model.Row, Identity: scheme + folders[unit]})
		}
	}
	return slots, nil
}

// askForFolders goes by reader.conf for a slot that another program, or polkit, keeps from being asked.
func askForFolders(names []string) (map[string]string, error) {
	slots, err := slot.Describe(names)
	entries, _ := setup.System{}.Entries() // pcscd has started, so the rest is sound
	folders := map[string]string{}
	for _, s := range slots {
		if folder, virtual := strings.CutPrefix(s.Identity, scheme); virtual {
			folders[unitName(s.Name)] = folder
		}
		named := slices.DeleteFunc(slices.Clone(entries), func(e setup.Entry) bool { return e.Name != s.BaseName() })
		if s.Unasked() && len(named) == 1 && folders[unitName(s.Name)] == "" {
			if kind, folder := named[0].Address(); kind == setup.Virtual {
				folders[unitName(s.Name)] = folder
			}
		}
	}
	return folders, err
}
