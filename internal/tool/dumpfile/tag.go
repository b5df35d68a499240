package dumpfile

import (
	"bytes"
	"fmt"
	"slices"

	"goifd/internal/card/family"
)

// Proxmark3 puts the version, the signature and the counters before a tag's pages.
const (
	tagHeader     = 56
	oldTagHeader  = 48
	lastPageAt    = 11
	versionSize   = 8
	signatureSize = 32
	countersAt    = 44 // each has a tearing flag after it
	tagCounters   = 3
)

// lackingTags names tags by product type, subtype and storage size in their version.
var lackingTags = []struct {
	product, subtype, storage byte // a subtype of 0 is any
	name                      string
}{
	{4, 5, 0x13, "an NTAG I2C 1K"}, {4, 5, 0x15, "an NTAG I2C 2K"},
	{4, 0, 0x0B, "an NTAG210"}, {4, 0, 0x0E, "an NTAG212"}, {3, 0, 0x0F, "an Ultralight AES"},
}

// versionOf returns what a tag answers to GET_VERSION, or zeros if it lacks the command.
func versionOf(chip *family.Chip) []byte {
	return append([]byte(chip.Tag.Version), make([]byte, versionSize-len(chip.Tag.Version))...)
}

// counterOf returns one of a tag's counters, or zeros if it has none.
func counterOf(image *family.Image, n int) []byte {
	if image.Chip.Size(family.Counters) == 0 {
		return make([]byte, family.TagCounterSize)
	}
	return image.Parts[family.Counters][n*family.TagCounterSize:][:family.TagCounterSize]
}

// hasTagUID checks the two check bytes of a seven-byte UID (ISO 14443-3).
func hasTagUID(pages []byte) bool {
	const cascadeTag = 0x88
	return len(pages) >= 4*family.PageSize && len(pages)%family.PageSize == 0 &&
		cascadeTag^pages[0]^pages[1]^pages[2] == pages[3] && pages[4]^pages[5]^pages[6]^pages[7] == pages[8]
}

func (d *dump) dropTagHeader() {
	data := values(d.cells)
	for _, header := range []int{tagHeader, oldTagHeader} {
		if len(data) <= header || hasTagUID(data) || typeNames(len(data)) != nil && !bytes.HasPrefix(data, []byte{0, 4}) { // NXP's versions start so
			return
		}
		pages := data[header:]
		counted := header == tagHeader && len(pages) == (int(data[lastPageAt])+1)*family.PageSize
		if hasTagUID(pages) || counted && chipOfSize(family.Ultralight, len(pages)) != nil {
			d.cells, d.version, d.family, d.sparse = d.cells[header:], data[:versionSize], family.Ultralight, counted
			for at := countersAt; header == tagHeader && at < header; at += family.TagCounterSize + 1 {
				d.counters = append(d.counters, data[at:][:family.TagCounterSize]...)
			}
			return
		}
	}
}

func (d *dump) tagChip() (*family.Chip, error) {
	n := len(d.cells)
	if v := d.version; len(v) == versionSize && !zeros(v) {
		for _, k := range lackingTags {
			if k.product == v[2]&0x0F && k.storage == v[6] && (k.subtype == 0 || k.subtype == v[3]) {
				return nil, lackingCard(k.name, "")
			}
		}
		for _, t := range family.Tags {
			if t.Version != "" && t.Version[2] == v[2]&0x0F && t.Version[6] == v[6] {
				return chipOfSize(family.Ultralight, t.Pages*family.PageSize), nil
			}
		}
	}
	if chip := chipOfSize(family.Ultralight, n); chip != nil {
		return chip, nil
	}
	if n == 42*family.PageSize {
		return nil, lackingCard("an NTAG203", "")
	}
	for _, chip := range family.Chips() {
		if chip.Family == family.Ultralight && tagFits(n, chip.Tag) {
			return chip, nil
		}
	}
	return nil, lackingCard(fmt.Sprintf("an NFC Type 2 tag of %d pages", n/family.PageSize), "; or the file is cut short")
}

// tagFits takes a dump that ends before the password or key, or has the signature and more after it.
func tagFits(n int, t *family.Tag) bool {
	size := t.Pages * family.PageSize
	if t.Config == 0 {
		return n == t.Readable*family.PageSize
	}
	return n == t.Config*family.PageSize+family.PasswordOffset || n == size+signatureSize || t.NTAG && size+signatureSize < n && n <= size+2*signatureSize
}

// secretsOf returns a tag's password and acknowledge, or its key.
func secretsOf(chip *family.Chip) (spans []family.Span) {
	for _, z := range chip.Zones {
		if z.Kind == family.Secret && z.Part == family.Memory {
			spans = append(spans, z.Span)
		}
	}
	return spans
}

// forgetUnreadPages drops the zeros that stand for a tag's secrets, and for a configuration that was
// not read. Written back, those would protect the whole tag with a password that nobody chose.
func (c *Card) forgetUnreadPages(trustZeros bool) {
	secrets := secretsOf(c.Chip)
	if secrets == nil || trustZeros || slices.ContainsFunc(secrets, func(s family.Span) bool { return c.Known(s) && !zeros(c.Bytes(s)) }) {
		return
	}
	unread := secrets
	if config := (family.Span{Address: secrets[0].Address - 2*family.PageSize, Length: 2 * family.PageSize}); zeros(c.Bytes(config)) {
		config.Address = len(bytes.TrimRight(c.Parts[family.Memory][:config.Address], "\x00")) + family.PageSize - 1
		config.Address -= config.Address % family.PageSize
		config.Length = secrets[0].Address - config.Address
		unread = append(unread, config)
	}
	if c.Known(secrets[0]) {
		c.note("the password or key is zeros, as a tag shows it, so it is unknown; --zero-keys takes the zeros as meant")
	}
	c.forget(unread...)
}
