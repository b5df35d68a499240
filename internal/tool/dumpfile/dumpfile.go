// Package dumpfile loads a card from a card file or from another program's dump, which it knows by
// its content, and saves one in the format that a name calls for.
package dumpfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

// Format is a way to store a card, by the name that messages use.
type Format string

// The formats.
const (
	CardFile Format = "card file"
	Raw      Format = "raw dump"
	HexLines Format = "text dump"
	MCT      Format = "MIFARE Classic Tool dump"
	Proxmark Format = "Proxmark3 JSON dump"
	Flipper  Format = "Flipper NFC file"
)

// extensions are those that belong to a format.
var extensions = map[string]Format{
	".card": CardFile, ".bin": Raw, ".mfd": Raw, ".raw": Raw, ".dump": Raw, ".dmp": Raw,
	".eml": HexLines, ".hex": HexLines, ".mct": MCT, ".json": Proxmark, ".nfc": Flipper, ".shd": Flipper,
}

func extension(name string) string { return strings.ToLower(filepath.Ext(name)) }

// Options is what a user says of a dump.
type Options struct {
	Chip     *family.Chip // nil if the dump must show its type
	ZeroKeys bool         // keys and codes of zeros are meant, and are not what a card shows in their place
}

// Card is a card that was loaded.
type Card struct {
	*family.Image
	Format Format
	Notes  []string    // what the user should know of the reading
	Source os.FileInfo // of the file, which bounds who may read a copy
}

func (c *Card) note(format string, args ...any) {
	c.Notes = append(c.Notes, fmt.Sprintf(format, args...))
}

// Load reads a card in any format. Its errors name the file.
func Load(path string, o Options) (*Card, error) {
	data, info, err := readFile(path)
	if err != nil {
		return nil, err
	}
	card, err := Decode(path, data, o)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	card.Source = info
	return card, nil
}

func readFile(path string) ([]byte, os.FileInfo, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, cardfile.MaxSize+1))
	if len(data) > cardfile.MaxSize {
		return nil, nil, fmt.Errorf("%s: larger than %d MiB", path, cardfile.MaxSize>>20)
	}
	info, statErr := f.Stat()
	return data, info, errors.Join(err, statErr)
}

// Decode is Load for a file's content. The name counts only where text could as well be raw memory.
func Decode(name string, data []byte, o Options) (*Card, error) {
	if len(data) == 0 {
		return nil, errors.New("it is empty")
	}
	var textErr error
	if s, isText := cardfile.AsText(data); isText || isCardFile(s) {
		card, err := decodeText(s, o)
		if err == nil || (Output{Path: name, Export: true}).format() != Raw {
			return card, err
		}
		textErr = err
	}
	card, err := (&dump{format: Raw, cells: known(data)}).card(o)
	if err == nil {
		return card, nil
	} else if textErr != nil {
		return nil, textErr
	}
	switch what := foreignBinary(data); {
	case what == nil:
		return nil, err
	case typeNames(len(data)) != nil:
		return nil, fmt.Errorf("%w; or else %w", err, what)
	default:
		return nil, what
	}
}

func decodeText(s string, o Options) (*Card, error) {
	var d *dump
	var err error
	switch first := strings.ToLower(firstLine(s)); {
	case first == "":
		return nil, errors.New("it is empty, but for comments and blank lines")
	case first[0] == '{':
		d, err = parseProxmark(s)
	case strings.HasPrefix(first, "filetype"):
		d, err = parseFlipper(s)
	case strings.HasPrefix(first, "format"), isCardFile(s):
		return parseCardFile(s, o)
	case strings.Contains(strings.ToLower(s), sectorHeading):
		d, err = parseMCT(s)
	default:
		if err := foreignText(s, first); err != nil {
			return nil, err
		}
		d, err = parseLines(s)
	}
	if err != nil {
		return nil, err
	}
	return d.card(o)
}

// escapes matches what a copy from a terminal may bring along.
var escapes = regexp.MustCompile(`\x1B(\[[0-9;?]*[@-~])?`)

// isCardFile looks past escapes, so that it is the card file's parser that complains of them.
func isCardFile(s string) bool {
	key, _, isPair := strings.Cut(strings.ToLower(firstLine(escapes.ReplaceAllString(s, ""))), "=")
	return isPair && (strings.HasPrefix(key, "format") || strings.HasPrefix(key, "type"))
}

func parseCardFile(s string, o Options) (*Card, error) {
	file, err := cardfile.Parse(s)
	if err != nil {
		return nil, err
	}
	image := file.Image()
	if o.Chip != nil && o.Chip != image.Chip {
		return nil, fmt.Errorf("it is a card file of type %s, not %s", image.Chip.Name, o.Chip.Name)
	}
	return &Card{Image: image, Format: CardFile}, nil
}

// line is a line of text that has more than a comment.
type line struct {
	number int
	text   string
}

func (l line) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %w", l.number, fmt.Errorf(format, args...))
}

// cells reads the line's hex, or a part of it. Both ?? and -- are an unknown byte.
func (l line) cells(hex string) ([]cardfile.Cell, error) {
	cells, err := parseCells(hex)
	if err != nil {
		return nil, l.errorf("%w", err)
	}
	return cells, nil
}

func parseCells(hex string) ([]cardfile.Cell, error) {
	return cardfile.ParseCells(strings.ReplaceAll(hex, unknownInDump, "??"))
}

func lines(s string) func(yield func(line) bool) {
	return func(yield func(line) bool) {
		number := 0
		for raw := range strings.Lines(s) {
			number++
			content, _, _ := strings.Cut(raw, "#")
			if content = strings.TrimSpace(content); content != "" && !yield(line{number, content}) {
				return
			}
		}
	}
}

func firstLine(s string) string {
	for l := range lines(s) {
		return l.text
	}
	return ""
}

func known(data []byte) []cardfile.Cell {
	cells := make([]cardfile.Cell, len(data))
	for i, b := range data {
		cells[i] = cardfile.Cell{Value: b, Known: true}
	}
	return cells
}

func values(cells []cardfile.Cell) []byte {
	data := make([]byte, len(cells))
	for i, c := range cells {
		data[i] = c.Value
	}
	return data
}

func zeros(data []byte) bool { return !slices.ContainsFunc(data, func(b byte) bool { return b != 0 }) }

func allOf(data []byte, b byte) bool { return bytes.Count(data, []byte{b}) == len(data) }
