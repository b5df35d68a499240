package virtual

import (
	"fmt"
	"hash/crc32"
	"strings"

	"goifd/internal/card/cardfolder"
	"goifd/readers"
)

// folderProfile returns a model as a folder needs it. One entry in reader.conf is one interface, so
// that has all the slots, and each reports its card at once.
func folderProfile(m cardfolder.Model, path string) Profile {
	var p Profile
	switch m.Row {
	case readers.ACR1281S:
		p = ACR1281S()
	case readers.ACM1281U:
		p = ACM1281U()
	case readers.ACR3901U:
		p = ACR3901U()
	case readers.Jinmuyu:
		p = Jinmuyu(strings.ToUpper(m.Name))
	default:
		p = ACR1281U("532.02")
	}
	p.SharedMode = true
	p.Serial = fmt.Sprintf("VIRT-%08X", crc32.ChecksumIEEE([]byte(path)))
	all := Interface{Descriptor: p.Interfaces[0].Descriptor, Events: true}
	for _, in := range p.Interfaces {
		for _, s := range in.Slots {
			s.Switch = s.Role == readers.SAM
			all.Slots = append(all.Slots, s)
		}
	}
	all.Descriptor.MaxSlotIndex = byte(len(all.Slots) - 1)
	p.Interfaces = []Interface{all}
	return p
}
