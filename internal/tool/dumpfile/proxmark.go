package dumpfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/card/family"
)

// proxmarkLacking names the other cards by how their FileType starts.
var proxmarkLacking = [][2]string{
	{"hitag", "a Hitag"}, {"iclass", "an iCLASS card"}, {"t55", "a T55xx tag"}, {"14b", "an ISO 14443 B card"},
	{"15693", "an ISO 15693 tag"}, {"legic", "a LEGIC card"}, {"em4", "an EM4x tag"}, {"mfp", "a MIFARE Plus or its keys"},
	{"mfdes", "a MIFARE DESFire's applications or keys"}, {"fudan", "a Fudan card"}, {"topaz", "a Topaz tag"},
}

// parseProxmark reads Proxmark3's JSON, which MIFARE Classic Tool writes too.
func parseProxmark(s string) (*dump, error) {
	var head struct{ FileType string }
	if err := unmarshal(s, &head); err != nil {
		return nil, err
	}
	d, width := &dump{format: Proxmark, sparse: true}, family.BlockSize
	switch kind := strings.ToLower(strings.TrimSpace(head.FileType)); kind {
	case "mfcard", "mfc v2", "mfc v3":
		d.family = family.Classic
	case "mfu":
		d.family, width = family.Ultralight, family.PageSize
	case "":
		return nil, errors.New(`it is JSON with no "FileType"; goifd reads Proxmark3's JSON dumps, and lacks this format`)
	default:
		what := "a card"
		if i := slices.IndexFunc(proxmarkLacking, func(l [2]string) bool { return strings.HasPrefix(kind, l[0]) }); i >= 0 {
			what = proxmarkLacking[i][1]
		}
		return nil, lackingCard(fmt.Sprintf("%s (Proxmark3's FileType %.40q)", what, head.FileType), "")
	}
	var file struct {
		Card   struct{ UID, SAK, Version, Counter0, Counter1, Counter2 string }
		Blocks map[string]string
	}
	if err := unmarshal(s, &file); err != nil {
		return nil, err
	} else if len(file.Blocks) == 0 {
		return nil, errors.New(`it has no "blocks"`)
	}
	for _, key := range slices.Sorted(maps.Keys(file.Blocks)) {
		index, err := strconv.Atoi(strings.TrimSpace(key))
		if err != nil || index < 0 || index >= 2*family.MaxBlocks {
			return nil, fmt.Errorf("%.20q is no block's number", key)
		}
		row, err := parseCells(file.Blocks[key])
		if err != nil {
			return nil, fmt.Errorf("block %d: %w", index, err)
		} else if len(row) != width {
			return nil, fmt.Errorf("block %d has %d bytes, not %d", index, len(row), width)
		}
		d.put(index, row)
	}
	// The blocks can do without these.
	d.uid, _ = text.ParseHex(file.Card.UID)
	d.sak, _ = text.ParseHex(file.Card.SAK)
	d.version, _ = text.ParseHex(file.Card.Version)
	d.counters, _ = text.ParseHex(file.Card.Counter0 + file.Card.Counter1 + file.Card.Counter2)
	return d, nil
}

func unmarshal[T any](s string, into *T) error {
	err := json.Unmarshal([]byte(s), into)
	lineAt := func(offset int64) int { return 1 + strings.Count(s[:min(int(offset), len(s))], "\n") }
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: broken JSON: %w", lineAt(e.Offset), err)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("line %d: Proxmark3's JSON has no %s in %.40q", lineAt(e.Offset), e.Value, e.Field)
	}
	return err
}

// selectAnswers returns a card's ATQA, low byte first, and its SAK.
func selectAnswers(image *family.Image) (atqa [2]byte, sak byte) {
	if image.Chip.Family == family.Ultralight {
		return [2]byte{0x44}, 0
	}
	blank, n := image.Chip.New(), len(image.UID())
	_ = blank.SetUID(image.UID()) // it is one of this type
	rest := blank.Parts[family.Memory][max(n, 5):]
	return [2]byte(rest[1:]), rest[0]
}

func encodeProxmark(image *family.Image) []byte {
	var kind, card string
	var blocks, keys []string
	if atqa, sak := selectAnswers(image); image.Chip.Family == family.Classic {
		kind, card = "mfcard", fmt.Sprintf(`"ATQA": "%X", "SAK": "%02X"`, atqa, sak)
		for sector, t := range family.Trailers(image.Chip) {
			keys = append(keys, fmt.Sprintf(`"%d": {"KeyA": "%X", "KeyB": "%X", "AccessConditions": "%X"}`, sector,
				image.Bytes(family.KeySpan(t, family.WithA)), image.Bytes(family.KeySpan(t, family.WithB)), image.Bytes(family.AccessSpan(t))))
		}
	} else {
		kind, card = "mfu", fmt.Sprintf(`"Version": "%X", "TBO_0": "0000", "TBO_1": "00", "Signature": "%X"`, versionOf(image.Chip), make([]byte, signatureSize))
		for i := range tagCounters {
			card += fmt.Sprintf(`, "Counter%d": "%X", "Tearing%[1]d": "00"`, i, counterOf(image, i))
		}
	}
	rows(image, func(index int, hex string) {
		blocks = append(blocks, fmt.Sprintf(`"%d": %q`, index, compact.Replace(hex)))
	})
	object := func(name string, members []string) string {
		return fmt.Sprintf(",\n  %q: {\n    %s\n  }", name, strings.Join(members, ",\n    "))
	}
	out := fmt.Sprintf("{\n  \"Created\": \"goifd\",\n  \"FileType\": %q", kind) +
		object("Card", strings.Split(fmt.Sprintf(`"UID": "%X", %s`, image.UID(), card), ", ")) + object("blocks", blocks)
	if keys != nil {
		out += object("SectorKeys", keys)
	}
	return []byte(out + "\n}\n")
}
