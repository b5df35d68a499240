package family

import (
	"bytes"
	"slices"
	"sync"
)

// ScriptedName is the type of a card that a person describes.
const ScriptedName = "scripted"

const exampleScript = `# Each row is "command = reply", and the first that fits answers. If none does, the reply is 6D 00.
# In a command, ?? is any one byte, and * any number of bytes.
00 A4 04 00 06 F0 67 6F 69 66 64 * = 90 00 (selected)  # SELECT, with or without Le
00 A4 * = 6A 82
00 84 00 00 08 = 01 23 45 67 89 AB CD EF 90 00         # GET CHALLENGE

# A name in brackets after a reply is the card's state until the next such name, or a reset.
# A row that starts with one fits only in that state.
(selected) 00 CA ?? ?? 00 = 68 65 6C 6C 6F 90 00       # GET DATA: "hello"
00 CA * = 69 85
`

// Scripted reports whether the chip answers from Image.Script.
func (c *Chip) Scripted() bool { return c.Name == ScriptedName }

// scripted returns the card as a contact slot has it. It may lack a UID and an ATS.
func scripted(atr, uid, ats string) *Chip {
	c := &Chip{Name: ScriptedName, Family: Processor, Parts: []Part{ATR, UID, ATS}, format: func(m *Image) { m.Script = exampleScript }}
	c.factory[ATR].start, c.factory[UID].start, c.factory[ATS].start = atr, uid, ats
	return c
}

// scriptedTypeA is the same type as an antenna has it.
var scriptedTypeA = sync.OnceValue(func() *Chip {
	c := *ByName(ScriptedName)
	c.Family, c.Parts = TypeA, []Part{UID, ATS}
	return &c
})

// Contactless returns a scripted card for the contactless slot, or nil if it has neither an ATS nor an
// ATR that a reader could have made of one.
func (m *Image) Contactless() *Image {
	c, atr, ats := scriptedTypeA().New(), m.Parts[ATR], m.Parts[ATS]
	if len(ats) == 0 {
		if len(atr) < 5 || !bytes.Equal(atr, ContactlessATR(atr[4:len(atr)-1])) {
			return nil
		}
		interfaceBytes, history := c.Parts[ATS][1:5], atr[4:len(atr)-1]
		ats = slices.Concat([]byte{byte(1 + len(interfaceBytes) + len(history))}, interfaceBytes, history)
	}
	if c.Script, c.Parts[ATS] = m.Script, bytes.Clone(ats); len(m.Parts[UID]) > 0 {
		c.Parts[UID] = bytes.Clone(m.Parts[UID])
	}
	return c
}
