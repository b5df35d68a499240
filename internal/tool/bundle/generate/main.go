// Generate writes Info.plist and the udev rules from the table of readers.
package main

import (
	"log"
	"os"

	"goifd/internal/tool/bundle"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: generate PLIST-FILE RULES-FILE")
	}
	write(os.Args[1], bundle.InfoPlist)
	write(os.Args[2], bundle.USBRules)
}

func write(path string, render func([]bundle.Reader) ([]byte, error)) {
	text, err := render(bundle.Shipped())
	if err == nil {
		err = os.WriteFile(path, text, 0o644)
	}
	if err != nil {
		log.Fatalf("generating %s: %v", path, err)
	}
}
