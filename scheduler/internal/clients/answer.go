package clients

import (
	"fmt"
	"math"
	"slices"
	"syscall"

	"nbdcpy/transport"
)

// diesWithUs reports whether what a destination has acknowledged and not flushed ends
// with this process. So it is of every server that nbdcpy has started.
func diesWithUs(to *transport.Info) bool {
	return to.Medium == transport.Export && to.Identity.Basis != transport.ByAddress
}

// settleWrites answers the writes that would outlive the process, and drops those
// that would outlive a power cut too.
func (c *Clients) settleWrites() {
	enough := acknowledged
	if diesWithUs(&c.Destination.Info) {
		enough = durable
	}
	c.oldest = math.MaxInt64
	c.writes = slices.DeleteFunc(c.writes, func(w *write) bool {
		if !w.answered() {
			c.tryAnswer(w, enough)
		}
		switch {
		case !w.answered():
			return false
		case w.state != durable:
			c.oldest = min(c.oldest, w.answer)
			return false
		}
		c.release(w)
		c.ReleasedAt = c.Turn.Now
		return true
	})
}

func (c *Clients) tryAnswer(w *write, enough writeState) {
	switch b := w.block; {
	case w.state < enough || b.replacement == w:
		c.Hurry = c.Hurry || w.state == acknowledged
	case b.replacement != nil || b.gate > c.Turn.Synced:
	default:
		c.reply(w.request, nil)
		c.answers++
		w.request, w.answer = nil, c.answers
	}
}

// tryFlush answers a flush once the writes that were answered before it are durable.
func (c *Clients) tryFlush(r *Request) bool {
	if r.barrier == 0 {
		r.barrier = c.answers + 1
	}
	switch {
	case c.forfeited:
		c.forfeited = false
		return c.reply(r, fmt.Errorf("the destination may have lost writes that an earlier process had answered: %w", syscall.EIO))
	case c.oldest >= r.barrier && !c.Ledger.Inherited:
		return c.reply(r, nil)
	}
	c.Hurry = c.Hurry || c.Unflushed
	return false
}

// FlushFailed follows a flush that has failed. A later one may succeed over what it has
// lost, and an earlier process's writes cannot be sent again, so a client must hear of it.
func (c *Clients) FlushFailed() { c.forfeited = c.forfeited || c.Ledger.Inherited }

// Draining reports whether any write has yet to become durable.
func (c *Clients) Draining() bool { return len(c.writes) > 0 || c.Ledger.Inherited }

// AtRisk names the writes that were answered and are not known to be durable, if there are any.
func (c *Clients) AtRisk() string {
	if c.Ledger.Inherited || c.forfeited {
		return "writes that clients had not flushed"
	}
	count := 0
	for _, w := range c.writes {
		if w.answered() {
			count++
		}
	}
	if count == 0 {
		return ""
	}
	return fmt.Sprintf("%d writes that clients had not flushed", count)
}
