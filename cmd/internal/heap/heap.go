// Package heap paces the garbage collector, unless GOGC does. Disk data is
// outside the heap, which holds little but the journal.
package heap

import (
	"os"
	"runtime/debug"
	"time"
)

// Starting favours speed: a short copy ends without one collection, and most of
// what loading a journal allocates stays in use anyway.
func Starting() { pace(200) }

// Settle favours memory from a moment from now on. A steady copy makes little garbage.
func Settle() { time.AfterFunc(time.Second, func() { pace(50) }) }

func pace(percent int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}
