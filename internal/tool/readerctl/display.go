package readerctl

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"image"
	"image/color"
	"image/png"
	"os/exec"
	"strings"
	"unicode"
)

// Place is a position on Jinmuyu's display. A column is a dot. A row is a line of text, or eight
// dots for a picture.
type Place struct{ Row, Column byte }

// Style says how to draw.
type Style struct {
	Inverse, Backlight bool
	ClearFirst         bool // the whole display
}

func (s Style) configure() byte {
	return bit(s.Inverse, 0x01) | bit(s.ClearFirst, 0x04) | bit(s.Backlight, 0x08)
}

func bit(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}

// ShowLines draws each line a row below the last.
func (r *Reader) ShowLines(lines []string, at Place, style Style) error {
	for _, line := range lines {
		if err := r.ShowText(cmp.Or(line, " "), at, style); err != nil {
			return err
		}
		at.Row, style.ClearFirst = at.Row+1, false
	}
	return nil
}

// ShowText draws one line.
func (r *Reader) ShowText(line string, at Place, style Style) error {
	const room = 255 - 3
	encoded, err := r.encode(line)
	if err != nil {
		return err
	}
	if len(encoded) == 0 || len(encoded) > room {
		return fmt.Errorf("the text must have 1 to %d bytes", room)
	}
	return r.order("a display", 0xFC02, append([]byte{style.configure(), at.Row, at.Column}, encoded...)...)
}

// encode returns text in the character set of the reader's font. The manual's example is GB 2312; the
// other two sets are inferred from the bytes that it gives a character.
func (r *Reader) encode(line string) ([]byte, error) {
	if strings.ContainsFunc(line, unicode.IsControl) {
		return nil, errors.New("the text must be one line of printable characters")
	}
	if !strings.ContainsFunc(line, func(c rune) bool { return c > unicode.MaxASCII }) {
		return []byte(line), nil
	}
	font, err := r.Get([]string{"font"})
	if err != nil {
		return nil, err
	}
	set := map[string]string{"simplified": "GB2312", "traditional": "BIG5", "russian": "CP1251"}[font[0].Text]
	iconv := exec.Command("iconv", "-f", "UTF-8", "-t", set)
	iconv.Stdin = strings.NewReader(line)
	encoded, err := iconv.Output()
	if _, ran := errors.AsType[*exec.ExitError](err); ran || set == "" {
		return nil, fmt.Errorf(`the %s font cannot show %q; "goifd reader set font=..." chooses another`, font[0].Text, line)
	}
	return encoded, err
}

// ClearDisplay blanks every row.
func (r *Reader) ClearDisplay(mr881 bool) error {
	if mr881 {
		return r.order("a display", 0xFC04, 0xFF, 0xFF)
	}
	return r.order("a display", 0xFC04, 0xFF)
}

// Backlight turns the display's light on or off. With seconds, it goes off again after them.
func (r *Reader) Backlight(on bool, seconds byte) error {
	mode := bit(on, 1)
	if seconds > 0 {
		mode = 2
	}
	return r.order("a display", 0xFC07, mode, seconds)
}

// Picture is an image in the display's form: rows of eight dots, a byte a column, the top dot highest.
type Picture struct {
	width, rows int
	dots        []byte
}

// checkSize refuses a picture that not even the MR881's display can hold.
func checkSize(width, height int) error {
	const maxWidth, maxHeight = 240, 128
	if width < 1 || height < 1 || width > maxWidth || height > maxHeight {
		return fmt.Errorf("the picture has %d by %d dots; the largest display has %d by %d", width, height, maxWidth, maxHeight)
	}
	return nil
}

// LoadPicture reads a PNG file.
func LoadPicture(path string) (Picture, error) {
	data, err := readAtMost(path, 16<<20)
	if err != nil {
		return Picture{}, err
	}
	// The size is checked before the pixels are unpacked.
	size, err := png.DecodeConfig(bytes.NewReader(data))
	if err == nil {
		err = checkSize(size.Width, size.Height)
	}
	if err != nil {
		return Picture{}, fmt.Errorf("%s: %w", path, err)
	}
	img, err := png.Decode(bytes.NewReader(data))
	if err != nil {
		return Picture{}, fmt.Errorf("%s: %w", path, err)
	}
	return NewPicture(img)
}

// NewPicture makes a dot of each dark pixel.
func NewPicture(img image.Image) (Picture, error) {
	box := img.Bounds()
	if err := checkSize(box.Dx(), box.Dy()); err != nil {
		return Picture{}, err
	}
	p := Picture{width: box.Dx(), rows: (box.Dy() + 7) / 8}
	p.dots = make([]byte, p.width*p.rows)
	for y := range box.Dy() {
		for x := range p.width {
			pixel := img.At(box.Min.X+x, box.Min.Y+y)
			_, _, _, alpha := pixel.RGBA()
			onWhite := uint32(color.Gray16Model.Convert(pixel).(color.Gray16).Y) + 0xFFFF - alpha
			p.dots[y/8*p.width+x] |= bit(onWhite < 0x8000, 0x80>>(y%8))
		}
	}
	return p, nil
}

// ShowPicture draws p now, a row a command.
func (r *Reader) ShowPicture(p Picture, at Place, style Style) error {
	for row := range p.rows {
		head := []byte{style.configure(), at.Row + byte(row), at.Column, byte(p.width), 1}
		if err := r.order("a display", 0xFC03, append(head, p.dots[row*p.width:][:p.width]...)...); err != nil {
			return err
		}
		style.ClearFirst = false
	}
	return nil
}

// Screen is a picture that the reader shows by itself, from its flash.
type Screen uint16

// The screens, by their commands.
const (
	PowerOnScreen Screen = 0xFC05 // seconds says how long it stays
	IdleScreen    Screen = 0xFC06 // seconds says when it comes
)

// SetScreen stores p from block on, and turns the screen on.
func (f Flash) SetScreen(s Screen, p Picture, block int, at Place, style Style, seconds byte) error {
	if err := f.Write(block, 0, p.dots); err != nil {
		return err
	}
	enable := byte(1)
	if s == IdleScreen {
		enable |= style.configure()
	}
	// Unlike the flash commands, these put the block's low byte first.
	return f.reader.order("a display", uint16(s), enable, byte(block), byte(block>>8), byte(p.width), byte(p.rows), at.Row, at.Column, seconds)
}

// DisableScreen turns a screen off.
func (r *Reader) DisableScreen(s Screen) error {
	return r.order("a display", uint16(s), make([]byte, 8)...)
}
