package sim

import (
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// clients use a served export, and model it as plain arrays of bytes.
type clients struct {
	*world
	process *process
	job     *journal.Job
	// visible is what reads must see, and safe what no crash may undo. A byte may
	// also come from any later write, which is in flight or was cut off by a crash.
	visible, safe image
	writes        []*write // in order; writes that overlap are never in flight together
	active        int      // clients that have more to do
}

// image is the export's bytes, and for each the number of the write that made it.
type image struct {
	data   []byte
	number []uint16
}

func (m image) part(span journal.Span) image {
	return image{slices.Clone(m.data[span.Start:span.End]), slices.Clone(m.number[span.Start:span.End])}
}

type write struct {
	span              journal.Span
	data              []byte
	number            uint16
	inFlight, pending bool // pending: answered by this process, and not flushed
}

func (m image) apply(w *write) {
	for i := w.span.Start; i < w.span.End; i++ {
		if m.number[i] < w.number {
			m.data[i], m.number[i] = w.data[i-w.span.Start], w.number
		}
	}
}

// admitClients lets clients use the export that a process has opened. Until the
// job holds writes of theirs, the disk is the source as it is now.
func (p *process) admitClients() {
	state := p.session.State()
	if !state.HasClientWrites() {
		job, all := &state.Job, journal.Span{End: state.Job.Length}
		p.observe(state)
		c := &clients{world: p.world, job: job}
		c.safe = image{rangeOf(p.sources[job.Pass-1], job, 0, all), make([]uint16, job.Length)}.part(all)
		if p.mixed[job.Pass] {
			c.safe.data = slices.Clone(rangeOf(p.disks[dst].cache, job, 1, all))
		}
		c.visible, p.clients = c.safe.part(all), c
	}
	p.clients.connect(p, p.request.Lazy)
}

func (c *clients) connect(p *process, lazy bool) {
	c.process, c.active = p, 1+c.IntN(4)
	for range c.active {
		c.next(p, c.IntN(15))
	}
	var watch func()
	watch = func() {
		switch {
		case p.dead:
		case c.active == 0 && (lazy || c.weather != weather{} && c.chance(0.2) || p.session.State().Finished()):
			p.session.Stop()
		default:
			c.after(20*time.Millisecond, watch)
		}
	}
	watch()
}

// disconnect follows the end of a process. A clean end has flushed everything.
func (c *clients) disconnect(clean bool) {
	for _, w := range c.writes {
		if clean && w.pending {
			c.safe.apply(w)
		}
		w.inFlight, w.pending = false, false
	}
	c.visible = c.safe.part(journal.Span{End: c.job.Length})
}

// next makes one client's next request, after a pause.
func (c *clients) next(p *process, left int) {
	if left == 0 {
		c.active--
		return
	}
	c.after(c.upTo(pick(c.world, 100*time.Microsecond, 100*time.Microsecond, 50*time.Millisecond)), func() {
		if p.dead {
			return
		}
		r, answered := c.request()
		r.Done = func(*scheduler.Request) {
			c.log("client: command %d at %d+%d: %v", r.Command, r.Offset, r.Length, r.Err)
			c.require(r.Err == nil || c.weather != weather{}, "a request failed without a fault: %v", r.Err)
			answered()
			c.next(p, left-1)
		}
		p.session.Submit(r)
	})
}

func (c *clients) request() (*scheduler.Request, func()) {
	// Half of the requests meet in two blocks.
	blocks := c.job.Blocks().End
	block := c.Int64N(pick(c.world, blocks, min(blocks, 2)))
	span := c.job.Bytes(journal.Span{Start: block, End: block + 1})
	if c.chance(0.75) {
		span.Start += c.Int64N(span.Len())
		span.End = min(span.End, span.Start+pick[int64](c.world, 1, 512, 6000))
	}
	r := &scheduler.Request{Offset: span.Start, Length: span.Len(), Command: pick(c.world,
		scheduler.Read, scheduler.Read, scheduler.Read, scheduler.Write, scheduler.Write, scheduler.Write, scheduler.Zero, scheduler.Flush, scheduler.Map)}
	busy := slices.ContainsFunc(c.writes, func(w *write) bool { return w.inFlight && w.span.Overlaps(span) })
	switch {
	case r.Command == scheduler.Flush:
		return r, c.flush(r)
	case r.Command == scheduler.Map:
		r.Length = c.job.Length - r.Offset
		return r, c.mapping(r)
	case r.Command != scheduler.Read && !busy:
		return r, c.write(r, span)
	}
	r.Command, r.Buf = scheduler.Read, make([]byte, span.Len())
	before := c.visible.part(span)
	return r, func() {
		if r.Err == nil {
			c.check(before, span, r.Buf)
		}
	}
}

func (c *clients) write(r *scheduler.Request, span journal.Span) func() {
	w := &write{span: span, data: make([]byte, span.Len()), number: uint16(len(c.writes) + 1), inFlight: true}
	if r.Command == scheduler.Write {
		c.noise(w.data)
		r.Buf = slices.Clone(w.data)
	}
	c.writes = append(c.writes, w)
	return func() {
		scribble(r.Buf)
		if w.inFlight = false; r.Err == nil {
			w.pending = true
			c.visible.apply(w)
		}
	}
}

func (c *clients) flush(r *scheduler.Request) func() {
	covered := slices.DeleteFunc(slices.Clone(c.writes), func(w *write) bool { return !w.pending })
	return func() {
		for _, w := range covered {
			if r.Err == nil {
				c.safe.apply(w)
				w.pending = false
				mark, _ := c.process.session.State().Marks.At(c.job.BlockAt(w.span.Start))
				c.require(mark.Content == journal.Foreign, "a flush is answered before the journal has synced whose write %d is", w.number)
				c.check(c.safe.part(w.span), w.span, rangeOf(c.disks[dst].durable, c.job, 1, w.span))
			}
		}
	}
}

func (c *clients) mapping(r *scheduler.Request) func() {
	before := c.visible.part(journal.Span{Start: r.Offset, End: c.job.Length})
	return func() {
		pos := int64(0)
		for _, e := range r.Extents {
			if e.Empty && r.Err == nil {
				span := journal.Span{Start: r.Offset + pos, End: r.Offset + pos + e.Length}
				c.check(image{before.data[pos:], before.number[pos:]}, span, make([]byte, e.Length))
			}
			pos += e.Length
		}
		c.require(r.Err != nil || 0 < pos && pos <= r.Length, "a map of %d bytes for %d", pos, r.Length)
	}
}

// check requires each byte to be the model's, or that of a later write.
func (c *clients) check(model image, span journal.Span, got []byte) {
	for i, b := range got {
		at := span.Start + int64(i)
		if b != model.data[i] && !slices.ContainsFunc(c.writes[model.number[i]:], func(w *write) bool {
			return w.span.Start <= at && at < w.span.End && w.data[at-w.span.Start] == b
		}) {
			c.require(false, "byte %d is %#x; write %d made it %#x", at, b, model.number[i], model.data[i])
		}
	}
}
