package dumpfile

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

const (
	flipperDevice  = "Flipper NFC device"
	flipperVersion = 4
	flipperClassic = "Mifare Classic"
	flipperTag     = "NTAG/Ultralight"
)

// flipperType is a type under Flipper's name for it.
type flipperType struct {
	family *family.Family
	name   string
	size   int
}

var flipperTypes = []flipperType{
	{family.Classic, "MINI", sizeMini}, {family.Classic, "1K", size1K}, {family.Classic, "4K", size4K},
	{family.Ultralight, "Mifare Ultralight", 64}, {family.Ultralight, "Mifare Ultralight C", 192},
	{family.Ultralight, "Mifare Ultralight 11", 80}, {family.Ultralight, "Mifare Ultralight 21", 164},
	{family.Ultralight, "NTAG213", 180}, {family.Ultralight, "NTAG215", 540}, {family.Ultralight, "NTAG216", 924},
}

func flipperSize(f *family.Family, name string) int {
	for _, t := range flipperTypes {
		if t.family == f && strings.EqualFold(t.name, name) {
			return t.size
		}
	}
	return 0
}

// flipperFile is the lines "Key: value" of a file, by their keys in lower case.
type flipperFile map[string]line

func squeeze(s string) string { return strings.Join(strings.Fields(s), " ") }

// splitFlipper reads a file of one Filetype. Others, which need not be made of such lines, are named.
func splitFlipper(s, filetype string) (flipperFile, error) {
	f := flipperFile{}
	for l := range lines(s) {
		key, value, ok := strings.Cut(l.text, ":")
		key, value = strings.ToLower(squeeze(key)), squeeze(value)
		switch _, twice := f[key]; {
		case key == "filetype" && strings.EqualFold(value, flipperKeys) && filetype != flipperKeys:
			return nil, keyFile("Flipper's")
		case key == "filetype" && !strings.EqualFold(value, filetype):
			return nil, fmt.Errorf("it is a Flipper file of the kind %.60q, a format that goifd lacks", value)
		case key == "device type" && !strings.EqualFold(value, flipperClassic) && !strings.EqualFold(value, flipperTag) && flipperSize(family.Ultralight, value) == 0:
			return nil, lackingCard(fmt.Sprintf("Flipper's device type %.60q", value), "")
		case !ok:
			return nil, l.errorf(`expected "Key: value"`)
		case twice:
			return nil, l.errorf("%.40q is given twice", key)
		}
		f[key] = line{l.number, value}
	}
	return f, nil
}

func (f flipperFile) need(key string) (line, error) {
	l, ok := f[strings.ToLower(key)]
	if !ok {
		return l, fmt.Errorf("the line %q is missing; the file may be cut short", key+": ...")
	}
	return l, nil
}

// number returns a decimal value, or absent.
func (f flipperFile) number(key string, absent int) (int, error) {
	l, ok := f[key]
	if !ok {
		return absent, nil
	}
	n, err := strconv.ParseUint(l.text, 10, 24)
	if err != nil {
		return 0, l.errorf("%.20q is no number for %q", l.text, key)
	}
	return int(n), nil
}

// hex returns nil for a key that is absent.
func (f flipperFile) hex(key string) ([]byte, error) {
	value, err := text.ParseHex(f[key].text)
	if err != nil {
		return nil, f[key].errorf("%w", err)
	}
	return value, nil
}

// readRows reads the lines "Block 0" or "Page 0" and on.
func (f flipperFile) readRows(d *dump, unit string, width, count int) error {
	for i := range count {
		l, err := f.need(fmt.Sprint(unit, " ", i))
		if err != nil {
			return err
		}
		row, err := l.cells(l.text)
		if err != nil {
			return err
		} else if len(row) != width {
			return l.errorf("%s %d has %d bytes, not %d", strings.ToLower(unit), i, len(row), width)
		}
		d.put(i, row)
	}
	if l, ok := f[fmt.Sprint(strings.ToLower(unit), " ", d.size/width)]; ok {
		return l.errorf("the card ends before this line")
	}
	return nil
}

func parseFlipper(s string) (*dump, error) {
	f, err := splitFlipper(s, flipperDevice)
	if err != nil {
		return nil, err
	}
	if version, err := f.number("version", 0); err != nil {
		return nil, err
	} else if version > flipperVersion {
		return nil, fmt.Errorf("it is a Flipper file of version %d, which goifd lacks; it reads those up to %d", version, flipperVersion)
	}
	device, err := f.need("Device type")
	if err != nil {
		return nil, err
	}
	d := &dump{format: Flipper}
	if d.uid, err = f.hex("uid"); err != nil {
		return nil, err
	}
	switch {
	case strings.EqualFold(device.text, flipperClassic):
		return d, f.readClassic(d)
	case strings.EqualFold(device.text, flipperTag):
		if device, err = f.need(flipperTag + " type"); err != nil {
			return nil, err
		}
	}
	return d, f.readTag(d, device.text)
}

func (f flipperFile) readClassic(d *dump) error {
	kind, err := f.need(flipperClassic + " type")
	if err != nil {
		return err
	}
	if d.family, d.size = family.Classic, flipperSize(family.Classic, kind.text); d.size == 0 {
		return lackingCard(fmt.Sprintf("a MIFARE Classic of the kind %.40q", kind.text), "")
	}
	version, err := f.number("data format version", 0)
	if err == nil {
		err = f.readRows(d, "Block", family.BlockSize, d.size/family.BlockSize)
	}
	if d.marksKeys = version >= 2; err != nil || d.marksKeys {
		return err
	}
	// Before ?? there was a bit for each key that was found, and before that nothing.
	for key, name := range map[family.Keys]string{family.WithA: "key a map", family.WithB: "key b map"} {
		bits, err := f.hex(name)
		if err != nil || bits == nil {
			return err
		} else if len(bits) != 8 {
			return f[name].errorf("a key map has 8 bytes, not %d", len(bits))
		}
		for sector, trailer := range family.Trailers(chipOfSize(family.Classic, d.size)) {
			s := family.KeySpan(trailer, key)
			if cells := d.cells[s.Address:s.End()]; binary.BigEndian.Uint64(bits)>>sector&1 == 0 && (key == family.WithA || zeros(values(cells))) {
				clear(cells)
			}
		}
	}
	d.marksKeys = true
	return nil
}

func (f flipperFile) readTag(d *dump, name string) (err error) {
	size := flipperSize(family.Ultralight, name)
	if size == 0 {
		return lackingCard(fmt.Sprintf("Flipper's tag type %.60q", name), "")
	}
	total, err := f.number("pages total", size/family.PageSize)
	if err != nil {
		return err
	}
	read, err := f.number("pages read", total)
	if err != nil {
		return err
	}
	if d.version, err = f.hex("mifare version"); err != nil {
		return err
	}
	for i := range tagCounters {
		if n, err := f.number(fmt.Sprint("counter ", i), -1); err == nil && n >= 0 {
			d.counters = append(d.counters, byte(n), byte(n>>8), byte(n>>16))
		}
	}
	if total > 2*family.MaxBlocks {
		return f["pages total"].errorf("no tag has %d pages", total)
	}
	// Old firmware calls every tag an Ultralight, and may have read only some of its pages.
	d.family, d.size, d.sparse = family.Ultralight, max(size, total*family.PageSize), true
	err = f.readRows(d, "Page", family.PageSize, min(read, total))
	d.cells = append(d.cells, make([]cardfile.Cell, d.size-len(d.cells))...)
	return err
}

// flipperName returns "" for a type that Flipper lacks.
func flipperName(chip *family.Chip) string {
	if i := slices.IndexFunc(flipperTypes, func(t flipperType) bool { return t.family == chip.Family && t.size == chip.Size(family.Memory) }); i >= 0 {
		return flipperTypes[i].name
	}
	return ""
}

func encodeFlipper(image *family.Image) []byte {
	chip, name := image.Chip, flipperName(image.Chip)
	atqa, sak := selectAnswers(image)
	head := func(device string) []byte {
		return fmt.Appendf(nil, "Filetype: %s\nVersion: %d\nDevice type: %s\nUID: % X\nATQA: %02X %02X\nSAK: %02X\n",
			flipperDevice, flipperVersion, device, image.UID(), atqa[1], atqa[0], sak)
	}
	if chip.Family == family.Classic {
		out := fmt.Appendf(head(flipperClassic), "%s type: %s\nData format version: 2\n", flipperClassic, name)
		rows(image, func(block int, hex string) { out = fmt.Appendf(out, "Block %d: %s\n", block, hex) })
		return out
	}
	out := fmt.Appendf(head(flipperTag), "Data format version: 2\n%s type: %s\nSignature: % X\nMifare version: % X\n",
		flipperTag, name, make([]byte, signatureSize), versionOf(chip))
	for i := range tagCounters {
		b := counterOf(image, i)
		out = fmt.Appendf(out, "Counter %d: %d\nTearing %[1]d: 00\n", i, int(b[0])|int(b[1])<<8|int(b[2])<<16)
	}
	total := chip.Size(family.Memory) / family.PageSize
	read := total
	if unknown := cardfile.UnknownSpans(image, family.Memory); unknown != nil && chip.ZoneAt(family.Memory, unknown[0].Address).Kind != family.Secret {
		read = unknown[0].Address / family.PageSize
	}
	out = fmt.Appendf(out, "Pages total: %d\nPages read: %d\n", total, read)
	rows(filled(image), func(page int, hex string) { out = fmt.Appendf(out, "Page %d: %s\n", page, hex) })
	return append(out, "Failed authentication attempts: 0\n"...)
}
