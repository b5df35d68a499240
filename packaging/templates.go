// Package packaging holds the templates of the system files that list USB readers.
package packaging

import (
	_ "embed" // for the template

	"goifd"
)

// InfoPlist is the template of the bundle's Info.plist.
var InfoPlist = goifd.InfoPlist

// USBRules is the template of the udev rules.
//
//go:embed usb.rules.tmpl
var USBRules string
