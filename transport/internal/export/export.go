// Package export is the driver for NBD exports. A [Client] opens one on a [Server],
// which supplies the connections. Each connection is a link, which turns ops into
// requests and replies into completions, over a wire that moves the bytes. Every
// link but a generation's first starts on probation.
package export

import (
	"cmp"
	"errors"
	"slices"
	"syscall"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

// export is one generation of links to an NBD server, which fall together.
type export struct {
	gen     *driver.Generation
	client  *Client
	target  target
	offered nbd.Export // on the first link
	id      string

	links           []*link // by falling standing, from the first
	wanted, joining int     // links
	started         bool    // the further links have been set going
	redial          *redial // nil unless some were dialled with the first
	pulse           pulse
	paced           paced
	flushes         driver.Pool[flush]
	held            driver.Queue[driver.Op] // by Client.Serial, or during the opening
	polite          bool                    // it was released while idle, with a goodbye

	probation
	replacements replacements
	fragments    fragmentation
	shuttingDown bool            // the server has answered ESHUTDOWN
	disconnect   *softDisconnect // nil until one begins
}

// flush gathers the replies to one Flush from the links that it went down.
type flush struct {
	left int
	err  error
	home *driver.Pool[flush]
}

// note takes one link's answer, and returns the first error so far.
func (f *flush) note(err error) error {
	if f.err == nil {
		f.err = err
	}
	if f.left--; f.left == 0 {
		f.home.Put(f)
	}
	return f.err
}

func (x *export) Start(op driver.Op) {
	if x.startJoining(); op.Kind == driver.Spread {
		if x.offered.CanMultiConn {
			x.spread(int(min(max(op.Length, 1), driver.MaxConnections)))
		}
	} else if x.paced.takes(&op) {
		x.paced.queue.Push(op)
		x.releaseDue()
	} else {
		x.pass(op)
	}
}

func (x *export) pass(op driver.Op) {
	if x.client.Serial || x.held.Len() > 0 || x.holding() {
		x.held.Push(op)
		return
	}
	x.issue(op)
}

func (x *export) issue(op driver.Op) {
	p, err := x.translate(&op)
	switch {
	case err != nil, op.Kind == driver.Lock, op.Kind != driver.Flush && p.Length == 0:
		x.gen.Report(driver.Completion{Tag: op.Tag, Err: err})
	case op.Kind == driver.Flush:
		x.flush(&op, p)
	case op.Kind == driver.Write, op.Kind == driver.Zero:
		l := x.leastLoaded(member)
		x.noteChange(l, l.enqueue(&op, p))
	case x.client.written.overlaps(p.Offset, p.Length):
		x.leastLoaded(member).enqueue(&op, p)
	default:
		x.leastLoaded(reader).enqueue(&op, p)
	}
}

// translate gives the NBD request for op. One that the protocol forbids is
// refused here, because a server may answer it by hanging up.
func (x *export) translate(op *driver.Op) (p nbd.Pending, err error) {
	e := &x.offered
	length, limit, supported := op.Length, e.MaxSpan, true
	switch op.Kind {
	case driver.Read:
		p.Command, p.Buf, length, limit = nbd.CmdRead, op.Buf, int64(len(op.Buf)), e.MaxPayload
		p.Flags = x.fragments.flags()
	case driver.Write:
		p.Command, length, limit = nbd.CmdWrite, int64(len(op.Buf)), e.MaxPayload
	case driver.Zero:
		p.Command, supported = nbd.CmdWriteZeroes, e.CanZero
		if op.Flags&driver.NoHole != 0 {
			p.Flags |= nbd.FlagNoHole
		}
	case driver.Flush:
		p.Command, supported = nbd.CmdFlush, e.CanFlush
	case driver.Allocation:
		p.Command, supported = nbd.CmdBlockStatus, e.CanExtents
	case driver.Dirty:
		p.Command, p.Context, supported = nbd.CmdBlockStatus, nbd.Bitmap, x.target.options.Bitmap != ""
	case driver.Lock:
	default:
		supported = false
	}
	changes := op.Kind == driver.Write || op.Kind == driver.Zero
	if changes && op.Flags&driver.FUA != 0 {
		p.Flags, supported = p.Flags|nbd.FlagFUA, supported && e.CanFUA
	}
	switch {
	case !supported:
		return p, driver.ErrUnsupported
	case op.Kind == driver.Flush, op.Kind == driver.Lock:
		return p, nil
	case changes && e.ReadOnly:
		return p, driver.Markf(syscall.EPERM, "the export is read-only")
	case op.Offset < 0 || length < 0 || length > e.Size-op.Offset, length == 0 && p.Command == nbd.CmdBlockStatus:
		return p, driver.Markf(syscall.EINVAL, "%d bytes at offset %d are not within the export's %d", length, op.Offset, e.Size)
	}
	p.Offset, p.Length = op.Offset, length
	if !changes && length > 0 {
		p.Skip = op.Offset & (e.MinBlock - 1)
		p.Offset -= p.Skip
		end := op.Offset + length
		p.Length += p.Skip + min(-end&(e.MinBlock-1), e.Size-end)
	}
	if p.Command == nbd.CmdBlockStatus {
		p.Length = min(p.Length, limit)
	}
	if p.Length > limit {
		return p, driver.Markf(syscall.EINVAL, "a request of %d bytes is more than the server's limit of %d", p.Length, limit)
	}
	return p, nil
}

// keepExtents cuts a server's answer down to the range that the op asked about.
func (r *request) keepExtents(extents []nbd.Extent, minBlock int64) {
	skip := r.Skip
	for _, e := range extents {
		r.extents.Add(e.Length-skip, e.Empty)
		skip = max(skip-e.Length, 0)
	}
	if len(r.extents.List) == 0 { // it stopped within the part that was added
		r.extents.Add(minBlock-r.Skip, false)
	}
}

// noteReply learns what a reply tells about the server.
func (x *export) noteReply(r *request) {
	if r.Flags&nbd.FlagDF != 0 {
		x.fragments.answered(r.err)
	}
	x.shuttingDown = x.shuttingDown || errors.Is(r.err, syscall.ESHUTDOWN)
}

func (x *export) idle() bool {
	return !slices.ContainsFunc(x.links, func(l *link) bool { return l.owed > 0 })
}

func (x *export) probing() bool {
	return slices.ContainsFunc(x.links, func(l *link) bool { return l.probes > 0 })
}

func (x *export) leastLoaded(least standing) *link {
	best := x.links[0]
	for _, l := range x.inUse()[1:] {
		if l.load < best.load && l.standing >= least {
			best = l
		}
	}
	return best
}

// flush does not lean on CAN_MULTI_CONN's promise that one link flushes for all.
func (x *export) flush(op *driver.Op, p nbd.Pending) {
	f := x.flushes.Get(func() *flush { return new(flush) })
	*f = flush{home: &x.flushes}
	down := func(l *link) {
		r := l.enqueue(op, p)
		r.flush, r.covers = f, l.changes
		f.left++
	}
	for _, l := range x.links {
		if l.changes > l.flushed {
			down(l)
		}
	}
	if f.left == 0 {
		down(x.leastLoaded(member))
	}
}

func (x *export) Push() (owed bool) {
	if x.disconnect != nil {
		return x.pushDisconnect()
	}
	x.startJoining()
	x.examine()
	x.shed()
	x.replace()
	x.releaseDue()
	for x.held.Len() > 0 && !x.holding() && (!x.client.Serial || x.idle()) {
		x.issue(x.held.Pop())
	}
	for _, l := range x.links {
		if l.owed > 0 {
			owed = true
			l.observe()
		}
		if x.gen.Cause() != nil {
			return false
		}
		l.push()
	}
	if owed {
		x.pulse.take(x.gen.Loop.Clock, x.links)
	}
	return owed || x.probing()
}

func (x *export) Health() driver.Health {
	h := driver.Health{
		Connections: len(x.inUse()), Dead: x.pulse.dead() && !x.idle(), Stuck: x.stuck(),
		RoundTrip: cmp.Or(x.pulse.roundTrip, x.pulse.idleRoundTrip), Loss: x.pulse.loss(),
	}
	for _, l := range x.links {
		h.Quiet = max(h.Quiet, l.quiet())
	}
	return h
}

func (x *export) Interrupt(released bool) {
	x.polite = released && x.idle() && x.disconnect == nil
	if slices.ContainsFunc(x.links, func(l *link) bool { return l.reads > 0 }) {
		x.fragments.cutShort(x.gen.Cause())
	}
	for _, l := range x.links {
		l.interrupt(x.polite && !l.hungUp)
	}
}

func (x *export) Close(cause error) error {
	if x.redial != nil {
		x.redial.discard()
	}
	for _, l := range x.links {
		l.close()
	}
	return x.target.server.Close(cause, x.polite)
}
