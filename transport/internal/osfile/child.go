package osfile

import (
	"os/exec"
	"runtime"
	"time"
)

// StartChild starts a command, and closes exited once wait has returned. Its goroutine stays
// on its thread for that long, because Pdeathsig fires when that thread ends, not the process.
func StartChild(cmd *exec.Cmd, exited chan<- struct{}, wait func()) error {
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		err := cmd.Start()
		if started <- err; err == nil {
			wait()
		}
	}()
	return <-started
}

// ClosedWithin waits for a channel to be closed, and reports whether it was in time.
func ClosedWithin(c <-chan struct{}, limit time.Duration) bool {
	select {
	case <-c:
		return true
	case <-time.After(limit):
	}
	select { // a stall may have made both ready
	case <-c:
		return true
	default:
		return false
	}
}
