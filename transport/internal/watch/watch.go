// Package watch adds to the driver of an NBD export what the protocol cannot tell
// or do: identity, stamps, locks and tenures. It has them from the [Files] behind
// a helper, or else by the export's [Address].
package watch

import (
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// subject is the disk behind an export. Only guard runs on the loop.
type subject interface {
	lock(osfile.Span) (*driver.Sight, error)
	// look answers Stat and Record.
	look(*driver.Op) (*driver.Stamp, *driver.Sight, error)
	// guard has to start a change or a Flush, now or later, unless it ends the generation.
	guard(op driver.Op, to driver.Driver)
	// close calls end, which ends the helper if there is one.
	close(end func() error) error
}

// watched answers Lock, Stat and Record one at a time, and passes all else on.
type watched struct {
	driver.Driver
	gen     *driver.Generation
	subject subject
	waiting driver.Queue[driver.Op]
	busy    bool
}

// Unwrap is for the tests of the driver within.
func (w *watched) Unwrap() driver.Driver { return w.Driver }

func (w *watched) Start(op driver.Op) {
	switch op.Kind {
	case driver.Lock, driver.Stat, driver.Record:
		w.waiting.Push(op)
		w.next()
	case driver.Write, driver.Zero, driver.Flush:
		w.subject.guard(op, w.Driver)
	default:
		w.Driver.Start(op)
	}
}

func (w *watched) next() {
	if w.busy || w.waiting.Len() == 0 || w.gen.Ending() {
		return
	}
	op := w.waiting.Pop()
	c := driver.Completion{Tag: op.Tag}
	w.busy = true
	w.gen.Spawn(func() {
		switch {
		case op.Kind != driver.Lock:
			c.Stamp, c.Sight, c.Err = w.subject.look(&op)
		case w.gen.Side.Source:
			c.Sight, c.Err = w.subject.lock(osfile.Span{})
		default:
			c.Sight, c.Err = w.subject.lock(osfile.DataSpan(op.Offset, op.Length))
		}
	}, func() {
		w.gen.Report(c)
		w.busy = false
		w.next()
	})
}

func (w *watched) Close(cause error) error {
	return w.subject.close(func() error { return w.Driver.Close(cause) })
}
