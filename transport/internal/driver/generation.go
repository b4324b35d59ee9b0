package driver

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
)

// Generation is one life of an endpoint, from Connect to Lost.
type Generation struct {
	Loop *Loop
	Side *Side
	// Ctx ends with the generation.
	Ctx    context.Context
	cancel context.CancelFunc
	// Accepted is set by an Opener that has reached its server, and waits for it.
	Accepted atomic.Bool
	// Unpacking is set by an Opener once it has a whole file to go through, however long that takes.
	Unpacking atomic.Bool
	// Parting is the Stamp for the Lost after a Release, which Driver.Close may set.
	Parting *Stamp

	driver Driver // nil until Connected
	early  []Op   // submitted before Connected
	// pending counts outstanding calls. Lost waits for them, which is what
	// gives the caller its buffers back.
	pending   int
	cause     error // why the generation is ending
	lingering error // why it will, once the driver has said goodbye
}

// Report emits a completion for one of the generation's ops, unless Lost will
// stand for it. It does not keep the extents.
func (g *Generation) Report(c Completion) {
	if !g.Ending() {
		g.Side.Emit(c)
	}
}

// Cause returns why the generation has ended, and nil before End.
func (g *Generation) Cause() error { return g.cause }

// Ending reports whether Lost will stand for all ops that are not Done.
func (g *Generation) Ending() bool { return g.cause != nil || g.lingering != nil }

// leave ends the generation at the caller's wish.
func (g *Generation) leave(cause error) {
	switch {
	case g.Ending():
	case g.driver != nil && g.driver.Linger(cause):
		g.lingering = cause
	default:
		g.End(cause)
	}
}

// End begins to close the generation. The first cause is the one reported.
func (g *Generation) End(cause error) {
	if g.cause != nil {
		return
	}
	if g.lingering != nil {
		cause = g.lingering
	}
	g.cause = cause
	g.pending++
	g.cancel()
	if g.driver != nil {
		g.driver.Interrupt(errors.Is(cause, ErrReleased))
	}
	g.callEnded()
}

// callEnded notes that a call is over, and takes an ending generation a step further.
func (g *Generation) callEnded() {
	if g.pending--; g.pending > 0 || g.cause == nil {
		return
	}
	if b := g.driver; b != nil {
		g.driver = nil
		cause := g.cause
		g.Spawn(func() { cause = b.Close(cause) }, func() { g.cause = cause })
		return
	}
	g.Side.current, g.Side.Released = nil, errors.Is(g.cause, ErrReleased)
	if g.Side.Released {
		g.Side.LetGo()
	}
	g.Side.Emit(Completion{Event: Lost, Err: g.cause, Stamp: g.Parting})
}

// FailedToClose keeps for Engine.Close the error of a descriptor that carried
// writes, and returns the cause for Lost.
func (g *Generation) FailedToClose(err, cause error) error {
	g.Side.Unclean = fmt.Errorf("cannot close %s, which may lack what was written to it: %w", g.Side.Name, Reason(err))
	return Mark(g.Side.Unclean, cause)
}
