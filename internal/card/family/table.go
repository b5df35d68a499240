package family

import (
	"slices"
	"sync"
)

// table has every family: what makes its chips, and what shows it in an ATR. Where one function
// makes the chips of two families, it stands with the first.
var table = [...]struct {
	family *Family
	chips  func() []*Chip
	marks  []mark
}{
	{I2CSmall, i2cChips, []mark{{header: headerI2C}}},
	{I2CLarge, nil, nil},
	{AT88SC153, passwordChips, []mark{{header: header153, chip: "at88sc153"}}},
	{AT88SC1608, nil, []mark{{header: header1608, chip: "at88sc1608"}}},
	{SLE4428, protectedChips, []mark{{header: header4428, chip: "sle4428"}}},
	{SLE4442, nil, []mark{{header: header4442, chip: "sle4442"}}},
	{SLE4436, counterChips, nil},
	{SLE4404, nil, nil},
	{AT88SC10x, fusedChips, []mark{{header: header102, chip: "at88sc102"}}},
	{Classic, classicChips, classicNames},
	{Ultralight, ultralightChips, ultralightNames},
	{Processor, processorChips, nil},
}

// Chips returns every type. The list is built on first use, so most drivers never hold it.
var Chips = sync.OnceValue(func() (all []*Chip) {
	for _, e := range table {
		if e.chips != nil {
			all = append(all, e.chips()...)
		}
	}
	return all
})

// Chips returns the family's types.
func (f *Family) Chips() []*Chip {
	return slices.DeleteFunc(slices.Clone(Chips()), func(c *Chip) bool { return c.Family != f })
}

// ByType returns the family that Select Card Type calls t, or nil.
func ByType(t byte) *Family {
	for _, e := range table {
		if t != 0 && e.family.Type == t {
			return e.family
		}
	}
	return nil
}
