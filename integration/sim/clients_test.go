package sim

import (
	"bytes"
	"errors"
	"slices"
	"strings"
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
	checkedAt     int      // the destination's count of writes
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
	orphaned          bool // answered by an earlier process, and not flushed
	life              int  // of the destination, when the write was made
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

// disconnect follows the end of a process. One that served, and lived to say
// nothing of lost writes, has flushed everything.
func (c *clients) disconnect(p *process, err error) {
	clean := p == c.process && !errors.Is(err, errCrashed) && (err == nil || p.session.Progress().Mode == scheduler.Serve && !strings.Contains(err.Error(), "may be lost"))
	for _, w := range c.writes {
		if clean {
			c.flushed(w)
		}
		w.inFlight, w.pending, w.orphaned = false, false, w.orphaned || w.pending
	}
	if d := c.disks[dst]; d.helper && p == c.process {
		c.restart(d, 0)
	}
	c.checkAnswered()
	c.visible = c.safe.part(journal.Span{End: c.job.Length})
}

// followWrites checks after the writes that reach the destination.
func (c *clients) followWrites() {
	if c != nil && c.checkedAt != c.disks[dst].writes {
		c.checkedAt = c.disks[dst].writes
		c.checkAnswered()
	}
}

// checkAnswered requires that no answered write is lost if the process dies now, or has died.
func (c *clients) checkAnswered() {
	d := c.disks[dst]
	for _, w := range c.writes {
		w.orphaned = w.orphaned && c.spared(w)
		switch {
		case !w.pending && !w.orphaned:
		case d.helper:
			c.require(c.holds(d.durable, w), "write %d is answered, and dies with the helper", w.number)
		case c.spared(w):
			c.require(c.holds(d.cache, w), "write %d is answered, and does not outlive the process", w.number)
		}
	}
}

// spared reports whether the destination cannot have lost its cache since a write was made.
func (c *clients) spared(w *write) bool {
	return w.life == c.disks[dst].life && c.weather.flushErrors == 0
}

// leftUnflushed reports whether the destination's cache has writes that only a flush can save.
func (c *clients) leftUnflushed() bool {
	return c != nil && slices.ContainsFunc(c.writes, func(w *write) bool { return w.orphaned })
}

// holds reports whether each byte of a write is in the destination's content, or was written over since.
func (c *clients) holds(content []byte, w *write) bool {
	got := rangeOf(content, c.job, 1, w.span)
	if bytes.Equal(got, w.data) {
		return true
	}
	for i, b := range got {
		if b != w.data[i] && !c.wroteAfter(w.number, w.span.Start+int64(i), b) {
			return false
		}
	}
	return true
}

func (c *clients) wroteAfter(number uint16, at int64, b byte) bool {
	return slices.ContainsFunc(c.writes[number:], func(w *write) bool {
		return w.span.Start <= at && at < w.span.End && w.data[at-w.span.Start] == b
	})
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
	// Half of the requests meet in two blocks, and some go where the last write went.
	blocks := c.job.Blocks().End
	block := c.Int64N(pick(c.world, blocks, min(blocks, 2)))
	span := c.job.Bytes(journal.Span{Start: block, End: block + 1})
	if last := len(c.writes) - 1; last >= 0 && c.chance(0.3) {
		span = c.writes[last].span
	}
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
	w := &write{span: span, data: make([]byte, span.Len()), number: uint16(len(c.writes) + 1), inFlight: true, life: c.disks[dst].life}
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
			mark, _ := c.process.session.State().Marks.At(c.job.BlockAt(w.span.Start))
			c.require(mark.Content == journal.Foreign, "write %d is answered before the journal has synced whose its block is", w.number)
			c.checkAnswered()
			c.strike()
		}
	}
}

// strike perhaps brings a storm's fault just after an answer, while the write is not flushed.
func (c *clients) strike() {
	p := c.process
	switch {
	case c.weather.crash > 0 && c.chance(0.1):
		c.weather.crash = 0.5
	case c.weather.drop > 0 && c.chance(0.3):
		c.after(time.Microsecond, func() {
			if g := p.engine.links[dst]; g != nil && g.info != nil && !p.dead {
				p.engine.lose(g, errReset)
			}
		})
	}
}

func (c *clients) flush(r *scheduler.Request) func() {
	covered := slices.DeleteFunc(slices.Clone(c.writes), func(w *write) bool { return !w.pending && !w.orphaned })
	return func() {
		for _, w := range covered {
			if r.Err == nil {
				c.flushed(w)
			}
		}
	}
}

// flushed follows nbdcpy's word that a write is durable.
func (c *clients) flushed(w *write) {
	if w.pending || w.orphaned && c.spared(w) {
		c.safe.apply(w)
		c.visible.apply(w)
		c.require(c.holds(c.disks[dst].durable, w), "write %d passes for flushed, and a power cut would lose it", w.number)
	}
	w.pending, w.orphaned = false, false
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
		if b != model.data[i] && !c.wroteAfter(model.number[i], at, b) {
			c.require(false, "byte %d is %#x; write %d made it %#x", at, b, model.number[i], model.data[i])
		}
	}
}
