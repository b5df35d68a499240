package report

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"goifd/internal/tool/setup"
	"goifd/internal/tool/survey"
)

// serialHider is for the strings that readers give of themselves, some of which repeat the serial number.
// A shorter one is no unit's own, and would be found everywhere.
func serialHider(v *survey.Survey) *strings.Replacer {
	const shortest = 5
	var pairs []string
	for _, device := range v.Devices() {
		if len(device.Serial) >= shortest && strings.Trim(device.Serial, "0") != "" {
			pairs = append(pairs, device.Serial, "SERIAL")
		}
	}
	return strings.NewReplacer(pairs...)
}

// personal matches where a finding turns from the doctor's own words to a path, a quotation or a cause,
// any of which may hold a serial number, an address, or a line of a card's or a key's file.
var personal = regexp.MustCompile("\\s*(?:\\S*[/\"`]|: |\\s'|\\()")

// impersonal returns a finding's text up to there, with each reader's kind in place of its name.
func impersonal(v *survey.Survey, text string) string {
	for _, device := range v.Devices() {
		text = strings.ReplaceAll(text, fmt.Sprintf("%q (%s)", survey.USBName(device), device.Identity()),
			fmt.Sprintf("the USB reader %04X:%04X", device.ID.Vendor, device.ID.Product))
	}
	for _, e := range v.Configured {
		kind, _ := e.Address()
		name := "a reader"
		if slices.Contains([]setup.Kind{setup.Serial, setup.TCP, setup.Bluetooth, setup.Virtual}, kind) {
			name = "a " + string(kind) + " reader"
		}
		text = strings.ReplaceAll(text, fmt.Sprintf("%q (%s)", e.Name, e.Device), name)
	}
	if at := personal.FindStringIndex(text); at != nil {
		return strings.TrimSpace(text[:at[0]] + " ...")
	}
	return text
}
