// Package signals turns signals into a stop, and into the exit code that they call for.
package signals

import (
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"nbdcpy/cmd/internal/exit"
)

// echoWindow is the time in which a signal counts as the first one again:
// timeout(1) sends each to the process and then to its group.
const echoWindow = 20 * time.Millisecond

// Watch calls stop at the first signal, and exits at the second. It
// returns the exit code that the first calls for, which is 0 until then.
func Watch(stop func()) *atomic.Int32 {
	// A reader that has left must not end the copy. Ignoring the signal would pass that on to subprocesses.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // by nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	var code atomic.Int32
	go func() {
		code.Store(int32(codeOf(<-signals)))
		first := time.Now()
		go stop()
		for s := range signals {
			// A terminal that closes hangs up on us, and so does its shell.
			if s != syscall.SIGHUP && time.Since(first) > echoWindow {
				os.Exit(codeOf(s))
			}
		}
	}()
	return &code
}

func codeOf(s os.Signal) int {
	if s == syscall.SIGINT {
		return exit.Interrupted
	}
	return exit.Terminated
}
