package survey

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/cardfolder"
	"goifd/internal/tool/pcsc"
	"goifd/internal/tool/setup"
	"goifd/internal/tool/slot"
	"goifd/readers"
)

// CardFault is why a file in a virtual reader's folder gives no card.
type CardFault struct {
	Path string
	Role readers.Role // of the slot that it is in or, if it is misnamed, that it would fit
	Err  error

	Misnamed bool
	Spare    bool // it is misnamed, but its slot has a file, so that may be intended
}

// CardFaults reads a virtual reader's folder as the driver does.
func (v *Survey) CardFaults(folder string) (faults []CardFault) {
	var inSlots []fs.FileInfo
	taken := map[string]bool{}
	model, err := cardfolder.ReadModel(folder)
	if err != nil && !errors.Is(err, fs.ErrPermission) { // this user may see less than pcscd
		return []CardFault{{Path: folder, Role: readers.Contact, Err: err}}
	}
	for _, s := range model.Slots(folder) {
		path, role := s.Path, s.Role
		if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		taken[filepath.Base(path)] = true
		if info, err := os.Stat(path); err == nil {
			inSlots = append(inSlots, info)
		}
		_, err := cardfile.ReadFor(role, path)
		if err = cmp.Or(v.Daemon.Can(setup.Read, path), err); err != nil {
			faults = append(faults, CardFault{Path: path, Role: role, Err: err})
		}
	}
	files, _ := os.ReadDir(folder) // this user may see less than pcscd
	for _, f := range files {
		path := filepath.Join(folder, f.Name())
		info, err := os.Stat(path)
		isBackup := strings.HasPrefix(f.Name(), ".") || strings.HasSuffix(f.Name(), "~")
		if taken[f.Name()] || isBackup || err == nil && slices.ContainsFunc(inSlots, func(card fs.FileInfo) bool { return os.SameFile(card, info) }) {
			continue
		}
		fault := CardFault{Path: path, Role: readers.Contact, Misnamed: true}
		wanted := "contact.card, contactless.card or sam.card"
		if file, err := cardfile.Read(path); err == nil {
			fault.Role = cardfile.RoleOf(file.Image().Chip)
			wanted = cardfile.SlotFile(fault.Role)
		} else if !strings.EqualFold(filepath.Ext(path), ".card") {
			continue
		}
		fault.Spare, fault.Err = taken[wanted], fmt.Errorf("%s is in no slot, since its name is not %s", path, wanted)
		faults = append(faults, fault)
	}
	return faults
}

// cause says why a slot shows less than its user may expect.
func (v *Survey) cause(s slot.Slot) string {
	if s.Denied {
		return pcsc.ErrCardDenied.Error()
	}
	folder, virtual := strings.CutPrefix(s.Identity, "virtual:")
	if !virtual || len(s.ATR) > 0 && !s.State.Has(pcsc.StateMute) {
		return ""
	}
	var causes []string
	for _, f := range v.CardFaults(folder) {
		if f.Role.String() == s.Role && !f.Spare {
			causes = append(causes, f.Err.Error())
		}
	}
	return strings.Join(causes, "; ")
}
