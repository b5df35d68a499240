package ndef

import (
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// uriPrefixes are what the first byte of a URI record stands for.
var uriPrefixes = [...]string{
	0x01: "http://www.", "https://www.", "http://", "https://", "tel:", "mailto:", "ftp://anonymous:anonymous@",
	0x08: "ftp://ftp.", "ftps://", "sftp://", "smb://", "nfs://", "ftp://", "dav://", "news:",
	0x10: "telnet://", "imap:", "rtsp://", "urn:", "pop:", "sip:", "sips:", "tftp:",
	0x18: "btspp://", "btl2cap://", "btgoep://", "tcpobex://", "irdaobex://", "file://", "urn:epc:id:", "urn:epc:tag:",
	0x20: "urn:epc:pat:", "urn:epc:raw:", "urn:epc:", "urn:nfc:",
}

// The first byte of a text record.
const (
	inUTF16      = 0x80
	languageMask = 0x3F
)

// NewURI returns a URI record.
func NewURI(uri string) (Record, error) {
	switch {
	case !utf8.ValidString(uri):
		return Record{}, errors.New("the URL is not UTF-8")
	case strings.ContainsFunc(uri, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }):
		return Record{}, errors.New("a URL has no spaces or control characters; write a space as %20")
	case !regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*:.`).MatchString(uri):
		return Record{}, errors.New(`a URL starts with its scheme, as in "https://example.com" or "tel:+15550100"`)
	}
	best := 0
	for code, prefix := range uriPrefixes {
		if strings.HasPrefix(uri, prefix) && len(prefix) > len(uriPrefixes[best]) {
			best = code
		}
	}
	return Record{TNF: WellKnown, Type: "U", Payload: append([]byte{byte(best)}, uri[len(uriPrefixes[best]):]...)}, nil
}

// NewText returns a text record in UTF-8.
func NewText(text, language string) (Record, error) {
	switch {
	case !utf8.ValidString(text):
		return Record{}, errors.New("the text is not UTF-8")
	case len(language) > languageMask || !regexp.MustCompile(`^[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*$`).MatchString(language):
		return Record{}, fmt.Errorf(`%.70q is no language code such as "en" or "pt-BR"`, language)
	}
	return Record{TNF: WellKnown, Type: "T", Payload: append([]byte{byte(len(language))}, language+text...)}, nil
}

func (r Record) is(name string) bool {
	return r.TNF == WellKnown && r.Type == name && len(r.Payload) > 0
}

// URI returns the URI of a URI record. It may hold any bytes.
func (r Record) URI() (string, bool) {
	switch {
	case r.TNF == AbsoluteURI && len(r.Payload) == 0:
		return r.Type, true
	case !r.is("U") || int(r.Payload[0]) >= len(uriPrefixes):
		return "", false
	}
	return uriPrefixes[r.Payload[0]] + string(r.Payload[1:]), true
}

// Text returns what a text record holds, which may be any bytes.
func (r Record) Text() (text, language string, ok bool) {
	if !r.is("T") {
		return "", "", false
	}
	in := cursor{rest: r.Payload[1:]}
	language = string(in.take(uint32(r.Payload[0] & languageMask)))
	if r.Payload[0]&inUTF16 == 0 {
		return string(in.rest), language, !in.short
	}
	return decodeUTF16(in.rest), language, !in.short && len(in.rest)%2 == 0
}

func decodeUTF16(b []byte) string {
	var order binary.ByteOrder = binary.BigEndian
	if strings.HasPrefix(string(b), "\xFF\xFE") {
		order = binary.LittleEndian
	}
	var units []uint16
	for ; len(b) >= 2; b = b[2:] {
		units = append(units, order.Uint16(b))
	}
	return strings.TrimPrefix(string(utf16.Decode(units)), "\uFEFF")
}

// Poster returns the records inside a smart poster.
func (r Record) Poster() ([]Record, bool) {
	if !r.is("Sp") {
		return nil, false
	}
	records, err := Parse(r.Payload)
	return records, err == nil
}
