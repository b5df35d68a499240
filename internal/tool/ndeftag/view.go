package ndeftag

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"

	"goifd/internal/card/ndef"
)

// View describes a card's message. Its JSON is part of the tool's interface.
type View struct {
	Tag      string       `json:"tag"`
	Capacity int          `json:"capacity"`
	ReadOnly bool         `json:"read_only"`
	Message  string       `json:"message"`
	Records  []RecordView `json:"records"`
}

// RecordView describes a record.
type RecordView struct {
	TNF      ndef.TNF     `json:"tnf"`
	Type     CardText     `json:"type"`
	ID       CardText     `json:"id,omitempty"`
	Payload  string       `json:"payload"`
	URL      *CardText    `json:"url,omitempty"`
	Text     *CardText    `json:"text,omitempty"`
	Language CardText     `json:"language,omitempty"`
	Records  []RecordView `json:"records,omitempty"` // of a smart poster
}

// CardText is text from a card. Printed or as JSON, it shows what could steer a terminal as escapes.
type CardText string

// harmless holds for what has a shape, and for the joiners that Persian and emoji need.
func harmless(r rune) bool { return strconv.IsGraphic(r) || r == '\u200C' || r == '\u200D' }

func (t CardText) String() string {
	var out strings.Builder
	for _, r := range t {
		if harmless(r) && r != '\\' {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return out.String()
}

// MarshalJSON escapes more than package json, which lets DEL, C1 controls and changes of direction through.
func (t CardText) MarshalJSON() ([]byte, error) {
	out := []byte{'"'}
	for _, r := range t {
		switch {
		case r == '"' || r == '\\':
			out = append(out, '\\', byte(r))
		case harmless(r):
			out = append(out, string(r)...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		}
	}
	return append(out, '"'), nil
}

// View decodes the message.
func (c Content) View() (View, error) {
	records, err := ndef.Parse(c.Message)
	if err != nil {
		return View{}, fmt.Errorf("the card's message of %d bytes is no valid NDEF: %w", len(c.Message), err)
	}
	return View{c.Tag, c.Capacity, c.ReadOnly, fmt.Sprintf("% X", c.Message), describe(records, true)}, nil
}

func describe(records []ndef.Record, outermost bool) []RecordView {
	views := []RecordView{}
	for _, r := range records {
		v := RecordView{TNF: r.TNF, Type: CardText(r.Type), ID: CardText(r.ID), Payload: fmt.Sprintf("% X", r.Payload)}
		if uri, ok := r.URI(); ok {
			v.URL = (*CardText)(&uri)
		} else if text, language, ok := r.Text(); ok {
			v.Text, v.Language = (*CardText)(&text), CardText(language)
		} else if inner, ok := r.Poster(); ok && outermost {
			v.Records = describe(inner, false)
		}
		views = append(views, v)
	}
	return views
}

// Text returns a line for each record.
func (v View) Text() string {
	if len(v.Records) == 0 || len(v.Records) == 1 && v.Records[0].TNF == ndef.Empty {
		return "The message is empty.\n"
	}
	return lines(v.Records, "")
}

func lines(records []RecordView, indent string) string {
	var out strings.Builder
	for _, r := range records {
		switch out.WriteString(indent); {
		case r.URL != nil:
			fmt.Fprintf(&out, "url: %v\n", *r.URL)
		case r.Text != nil:
			fmt.Fprintf(&out, "text (%v): %v\n", r.Language, *r.Text)
		case r.Records != nil:
			out.WriteString("smart poster:\n" + lines(r.Records, "  "))
		default:
			kind := [...]string{"empty", "well-known", "media", "uri", "external", "unknown", "unknown", "unknown"}[r.TNF]
			fmt.Fprintf(&out, "%s (%v): %s\n", kind, r.Type, r.Payload)
		}
	}
	return out.String()
}
