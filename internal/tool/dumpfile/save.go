package dumpfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"goifd/internal/base/atomicfile"
	"goifd/internal/card/cardfile"
	"goifd/internal/card/family"
)

// otherExtensions belong to formats that goifd does not write.
var otherExtensions = []string{".keys", ".dic", ".xml", ".csv", ".rfid", ".picopass", ".ibtn", ".sub", ".toml", ".yaml", ".yml", ".zip", ".gz", ".pdf"}

// Output is a file to save a card in.
type Output struct {
	Path  string
	Force bool // an existing file is replaced
	// Export asks for a dump whatever the name, and accepts that it holds only the main memory.
	// Otherwise a name that belongs to no format gets a card file.
	Export bool
}

func (o Output) format() Format {
	switch format, claimed := extensions[extension(o.Path)]; {
	case claimed:
		return format
	case !o.Export:
		return CardFile
	case extension(o.Path) == ".txt":
		return HexLines
	}
	return Raw
}

// Check says early what Save would refuse. The chip may be nil while it is not known.
func (o Output) Check(chip *family.Chip) error {
	_, err := os.Lstat(o.Path)
	switch format := o.format(); {
	case o.Export && format == CardFile:
		return errors.New("the card file comes first, then the dump")
	case slices.Contains(otherExtensions, extension(o.Path)):
		return fmt.Errorf("goifd writes no %s files; it writes .card, .bin, .mfd, .eml, .mct, .json and .nfc", extension(o.Path))
	case err == nil && !o.Force:
		return fmt.Errorf("%s exists; --force replaces it", o.Path)
	case chip == nil, format == CardFile:
	case chip.Size(family.Memory) == 0:
		return errors.New("a card of type " + chip.Name + " has no memory to export")
	case format == MCT && chip.Family != family.Classic, format == Flipper && flipperName(chip) == "",
		format == Proxmark && chip.Family != family.Classic && chip.Family != family.Ultralight:
		return fmt.Errorf("a %s cannot hold a card of type %s; use a name that ends in .card", format, chip.Name)
	case !o.Export && len(chip.Parts) > 1 && chip.Family.Block == 0:
		return fmt.Errorf(`a %s holds only the main memory of type %s; use a name that ends in .card, and "goifd card export"`, format, chip.Name)
	}
	return nil
}

// Save writes a card, and returns what the user should know. Nobody may read the file whom mode or the
// umask shuts out, or who may not read the source, unless that is nil.
func (o Output) Save(image *family.Image, mode fs.FileMode, source fs.FileInfo) (notes []string, err error) {
	if err := o.Check(image.Chip); err != nil {
		return nil, err
	}
	format := o.format()
	marks := format == CardFile || format == HexLines || format == MCT || format == Flipper && image.Chip.Family == family.Classic
	if !marks && !image.Known(image.Whole(family.Memory)) {
		notes = append(notes, fmt.Sprintf("a %s cannot mark unknown bytes: it has zeros for unknown keys, codes, blocks and pages, and a new card's bytes for the rest", format))
	}
	if source != nil {
		mode &= readersOf(source, o.Path)
	}
	return notes, atomicfile.WriteSecret(o.Path, encode(format, image), mode)
}

// readersOf returns the widest mode for a copy of source at path. The source's group rights do not pass
// to another group.
func readersOf(source fs.FileInfo, path string) fs.FileMode {
	group := func(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Gid) } //nolint:errcheck // always so on Linux
	gid := os.Getegid()
	if old, err := os.Stat(path); err == nil {
		gid = group(old)
	} else if folder, err := os.Stat(filepath.Dir(path)); err == nil && folder.Mode()&fs.ModeSetgid != 0 {
		gid = group(folder)
	}
	switch mode := source.Mode().Perm(); {
	case mode&0o044 == 0o044:
		return 0o666
	case mode&0o040 != 0 && gid == group(source):
		return 0o660
	}
	return 0o600
}

func encode(format Format, image *family.Image) []byte {
	switch format {
	case CardFile:
		return cardfile.Format(image)
	case Raw:
		return filled(image).Parts[family.Memory]
	case Proxmark:
		return encodeProxmark(filled(image))
	case Flipper:
		return encodeFlipper(image)
	}
	return encodeLines(image, format == MCT)
}

// filled returns a card with no unknown memory. A secret becomes what a card shows in its place, and
// an unread block or page zeros, so that loading the dump makes them unknown again.
func filled(image *family.Image) *family.Image {
	out := image.Clone()
	state := family.State{Image: image}
	for _, s := range cardfile.UnknownSpans(image, family.Memory) {
		for at := s.Address; at < s.End(); at++ {
			switch z := image.Chip.ZoneAt(s.Part, at); {
			case len(image.Chip.Codes) > 0 && !image.Chip.Family.Contactless:
				if !state.Shows(s.Part, at) || image.Chip.Size(family.Config) > 0 {
					out.Parts[s.Part][at] = state.Hidden()
				}
			case z != nil && z.Kind == family.Secret, image.Chip.Family.Block > 0:
				out.Parts[s.Part][at] = 0
			}
		}
		out.SetKnown(s, true)
	}
	return out
}
