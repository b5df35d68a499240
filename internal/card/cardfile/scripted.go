package cardfile

import (
	"errors"
	"fmt"
	"strings"

	"goifd/internal/card/family"
	"goifd/internal/card/script"
)

// scriptSection is the last of a scripted card's file.
const scriptSection = "script"

// scriptedKeys says what each key is for, as any may be left out.
var scriptedKeys = map[family.Part]string{
	family.ATR: "for the contact and SAM slots; delete it for a card that is only contactless",
	family.UID: "for the contactless slot",
	family.ATS: "for the contactless slot, whose reader makes the ATR from it",
}

func formatScripted(out []byte, image *family.Image) []byte {
	for _, part := range image.Chip.Parts {
		if len(image.Parts[part]) > 0 {
			out = fmt.Appendf(out, "%v = % X  # %s\n", part, image.Parts[part], scriptedKeys[part])
		}
	}
	return fmt.Appendf(out, "\n[%s]\n%s", scriptSection, image.Script)
}

// startsScript reports whether a line without its comment heads a scripted card's rows.
func (p *parser) startsScript(content string) bool {
	return p.image != nil && p.image.Chip.Scripted() && strings.EqualFold(strings.Join(strings.Fields(content), ""), "["+scriptSection+"]")
}

var errNoScript = errors.New("the rows of a scripted card go under [" + scriptSection + "], after its atr or ats")

// finishScript takes the text that follows the section's head, which is on the given line.
func (p *parser) finishScript(rows string, number int) (*File, error) {
	for _, part := range p.image.Chip.Parts {
		if p.given[part] == nil {
			p.image.Parts[part] = nil
		}
	}
	if p.image.Script = rows; p.given[family.ATR] == nil {
		if p.image = p.image.Contactless(); p.image == nil {
			return nil, fmt.Errorf("line %d: a scripted card needs an atr or an ats above [%s]", number, scriptSection)
		}
	}
	if _, err := script.Parse(rows, number+1); err != nil {
		return nil, err
	}
	p.lines = append(p.lines, line{text: rows})
	return &p.File, nil
}
