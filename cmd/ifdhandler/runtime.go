package main

import (
	"runtime"
	"runtime/debug"
)

// Go's defaults suit a program that owns its process.
func init() {
	// A thread that waits for its reader keeps one of these for up to 50 ms. With one to a
	// processor, two waiting readers would hold up a third. pcscd 1 has 16 slots.
	runtime.GOMAXPROCS(16)
	// The heap is small and APDUs add nothing to it, so collect at 2 MB rather than at 4. At 1 MB,
	// pcscd's start would include a collection, with the threads and tables that the first one sets up.
	debug.SetGCPercent(50)
}
