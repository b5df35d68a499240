// Package goifd holds the template that must stand beside go.mod. The driver starts in cmd/ifdhandler.
package goifd

import _ "embed" // for the template

// InfoPlist is the template of the bundle's Info.plist.
//
//go:embed Info.plist.tmpl
var InfoPlist string
