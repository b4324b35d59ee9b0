package export

import "nbdcpy/nbd"

type pendingWrite struct {
	carrier *link
	request *request
}

// unsent reports whether a read that leaves now can still come before the write.
func (w pendingWrite) unsent() bool { return w.request != nil && w.request.end == 0 }

// change is a page of one of the caller's writes, which links on trial watch.
type change struct {
	page
	carrier *link
	void    bool // the write has failed, or another has followed it

	// These are set once the write is answered.
	readBack *reading // by the carrier
	ordinal  int64    // among the carrier's changes
	durable  bool     // it needs no flush
}

func (c *change) answered(r *request) {
	l := c.carrier
	if c.void = c.void || r.err != nil || l.owner.disconnect != nil; !c.void {
		c.readBack, c.ordinal, c.durable = l.probe(c.page), l.changes, r.Flags&nbd.FlagFUA != 0 || !l.export.CanFlush
	}
}

// public reports whether NBD_FLAG_CAN_MULTI_CONN promises by now that every connection sees the write.
func (c *change) public() bool { return c.durable || c.carrier.flushed >= c.ordinal }

// changeTrial has a link see a page turn into what a member has written to it, which
// no clone does. Finding the data there is not enough: another disk may have had it before.
type changeTrial struct {
	change        *change
	before, after *reading
	final         bool // after was asked for when the change was public
}

// newChangeTrial sends its read just ahead of the write, which it does not hold
// back. If the write arrives first all the same, there is the next one.
func newChangeTrial(l *link) trial {
	w := l.owner.next
	if w.request.change == nil {
		w.request.change = &change{page: w.request.page, carrier: w.carrier}
	}
	t := &changeTrial{change: w.request.change, before: l.ask(w.request.page)}
	l.push()
	return t
}

func (t *changeTrial) step(l *link) bool {
	c := t.change
	switch {
	case l.asked.failed[0]:
		if l.strikes++; l.strikes >= maxStrikes {
			l.dismiss()
		}
	case c.void, t.before.pages[0] == c.page:
		l.rest()
	case c.readBack == nil:
		return false
	case t.after == nil:
		t.after, t.final = l.ask(c.page), c.public()
		return false
	case t.after.pages[0] == c.page:
		l.standing = member
		l.owner.client.trail.proved(c.page, false)
	default:
		return t.missed(l)
	}
	return true
}

// missed judges a link that does not show the write.
func (t *changeTrial) missed(l *link) bool {
	c := t.change
	switch {
	case !c.readBack.done():
		return false
	case c.readBack.failed[0]:
		l.rest()
	case t.before.agreesWith(c.readBack) && t.after.agreesWith(c.readBack): // the export discards writes
		l.standing = member
		l.owner.client.trail.proved(c.readBack.pages[0], true)
	case t.final:
		l.dismissStranger()
	default:
		if l.standing = applicant; c.public() {
			t.after, t.final = l.ask(c.page), true
		}
		return false
	}
	return true
}
