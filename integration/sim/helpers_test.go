package sim

import (
	"errors"
	"fmt"

	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// Seeds from crashingSeeds on have a helper that crashes, and one is played for every crashingEvery others.
const (
	crashingSeeds = 4 * contestedSeeds
	crashingEvery = 10
	// maxDeaths allows for the requests that die along with the guilty one.
	maxDeaths = 100
)

// flaw makes a helper die at each request for the data at one byte of its disk.
type flaw struct {
	disk   *disk
	at     int64
	once   bool // the first death mends it
	deaths int
}

var errHelperCrashed = fmt.Errorf("the helper aborted: %w", transport.ErrCrashed)

// kills reports whether a request is the death of its helper.
func (w *world) kills(d *disk, op transport.Op) bool {
	f := w.flaw
	moves := op.Kind == transport.Read || op.Kind == transport.Sum || op.Kind == transport.Write || op.Kind == transport.Zero
	if f == nil || f.disk != d || !moves || f.at < op.Offset || f.at >= op.Offset+op.Length || f.once && f.deaths > 0 {
		return false
	}
	f.deaths++
	w.require(f.deaths < maxDeaths, "a helper that dies at one request is restarted without end")
	return true
}

// gaveUp reports whether a verb has found that it can never work. Before there is a job, that is a refusal.
func (w *world) gaveUp(err error) bool {
	return errors.Is(err, recovery.ErrUnworkable) || w.seen == nil && errors.Is(err, recovery.ErrRefused)
}

// crashHelper copies through a flawed helper, and then through a mended one.
func (w *world) crashHelper() {
	d := w.disks[pick(w, src, dst)]
	w.flaw = &flaw{disk: d, at: w.Int64N(int64(len(d.cache)) + 1), once: w.chance(0.3)}
	first := recovery.Request{Verb: recovery.Run}
	if w.older {
		first = w.adopting()
	}
	if w.used != nil {
		first.Used = rangesOf(w.used)
	}
	err := w.try(first, false)
	w.require(w.gaveUp(err) == (w.flaw.deaths > 1), "after %d deaths of its helper, the verb says %v", w.flaw.deaths, err)
	if w.flaw = nil; w.seen == nil {
		w.require(w.try(first, false) == nil, "a copy through the mended helper fails")
	}
	w.takeAdvice()
}
