package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// engine is a transport.Engine on simulated links. Each request reaches its
// server, and each reply comes back, after a delay of its own, and across the
// disk's path if it has one.
type engine struct {
	*world
	process *process
	buffers []byte
	links   [2]*generation // nil while down
	reached [2]bool
	ready   []transport.Completion
	woken   bool
}

type generation struct {
	side   transport.Side
	disk   *disk
	info   *transport.Info // nil while connecting
	life   int             // of the server
	owed   []*request
	tcp    *tcp // nil without a path
	moved  time.Time
	silent bool
	over   bool // it has failed; Lost may be yet to come
	outage
}

type request struct {
	transport.Op
	data     []byte // as it was when a write was submitted
	flushTo  int
	executed bool
	stream   *stream
}

// deathAfter is when TCP would have told a silent link from a slow server.
const deathAfter = time.Second

var errReset = errors.New("connection reset")

func (e *engine) Buffers() []byte { return e.buffers }
func (e *engine) Wake()           { e.woken = true }
func (e *engine) Close() error    { return nil }

func (e *engine) Health(side transport.Side) transport.Health {
	health := transport.Health{Connections: 1}
	if g := e.links[side]; g != nil && g.tcp == nil && g.info != nil && g.info.Medium == transport.Export {
		health.Portion = e.portion(side)
		health.Paced, health.Capped = health.Portion > 0, health.Portion > 0
	}
	if g := e.links[side]; g != nil && len(g.owed) > 0 {
		health.Quiet = e.now.Sub(g.moved)
	}
	if g := e.links[side]; g != nil && g.tcp != nil {
		g.tcp.report(&health)
		health.Dead = g.silent && health.Quiet > deathAfter
	}
	if g := e.links[side]; g != nil && g.broken() {
		health.Broken, health.Quiet = errReset, e.now.Sub(g.brokenAt)
	}
	return health
}

// portion plays --bwlimit and --yield, which come and go, for a third of the seeds. It draws no
// random number, so that a look at the health changes no story.
func (e *engine) portion(side transport.Side) int64 {
	if !e.paced {
		return 0
	}
	return []int64{0, 4096, 5000, 20_000}[(e.now.UnixMilli()/700+int64(side))&3]
}

func (e *engine) Wait(into []transport.Completion, timeout time.Duration) []transport.Completion {
	e.process.turn()
	limit := e.now.Add(max(timeout, time.Microsecond))
	for len(e.ready) == 0 && !e.woken && e.advance(limit) {
	}
	if e.chance(0.3) {
		e.sleep(e.upTo(time.Millisecond)) // a busy loop reaps several at once
	}
	for _, c := range e.ready {
		if c.Event == transport.Lost {
			e.links[c.Side] = nil
		}
	}
	into, e.ready, e.woken = append(into, e.ready...), e.ready[:0], false
	return into
}

func (e *engine) Submit(ops []transport.Op) {
	for _, op := range ops {
		e.log("%s: op %d at %d+%d, flags %d, tag %x", op.Side, op.Kind, op.Offset, op.Length, op.Flags, op.Tag)
		g := e.links[op.Side]
		e.require((g == nil) == (op.Kind == transport.Connect), "op %d on a link in the wrong state", op.Kind)
		switch op.Kind {
		case transport.Connect:
			e.connect(op.Side)
		case transport.Drop, transport.Release:
			e.checkPatience(g)
			e.lose(g, errors.New("dropped"))
			if d := g.disk; op.Kind == transport.Release && d != nil && d.inode != nil && d.inode.helper {
				e.touch(d)
				e.ready[len(e.ready)-1].Stamp = new(d.stamp())
			}
		case transport.Spread:
			if g.tcp != nil { // another disk behind the address may have no path
				g.tcp.spread(int(op.Length))
			}
		default:
			e.checkRequest(g.info, op)
			e.require(g.disk == e.disks[dst] || e.contested || op.Kind != transport.Write && op.Kind != transport.Zero, "a write to another disk")
			e.process.checkOrder(op)
			e.send(g, op)
		}
	}
}

func (e *engine) checkRequest(info *transport.Info, op transport.Op) {
	if slices.Contains([]transport.Kind{transport.Lock, transport.Stat, transport.Resize, transport.Record}, op.Kind) {
		return
	}
	end, unit := op.Offset+op.Length, info.MinBlock
	e.require(op.Offset >= 0 && end <= info.Size && (op.Length > 0) == (op.Kind != transport.Flush), "request out of range: %d+%d", op.Offset, op.Length)
	e.require(op.Flags&transport.FUA == 0 || info.CanFUA, "FUA is not offered")
	aligned := op.Offset%unit == 0 && (end%unit == 0 || end == info.Size)
	switch op.Kind {
	case transport.Read:
		e.require((end+unit-1)/unit*unit-op.Offset/unit*unit <= info.MaxRequest, "read too long")
	case transport.Write:
		e.require(aligned && op.Length <= info.MaxRequest && op.Side == dst, "bad write: %d+%d", op.Offset, op.Length)
	case transport.Zero:
		e.require(aligned && op.Length <= min(info.MaxSpan, cmp.Or(info.MaxZero, info.MaxSpan)) && info.CanZero && op.Side == dst, "bad zero: %d+%d", op.Offset, op.Length)
	case transport.Sum:
		e.require(info.CanSum && (op.From == op.Length || op.From >= 512) && int64(len(op.Buf)) == (op.Length+op.From-1)/op.From*16, "bad sum")
	case transport.Flush:
		e.require(info.CanFlush, "FLUSH is not offered")
	default:
		e.require(op.Length <= info.MaxSpan, "query too long")
	}
}

func (e *engine) connect(side transport.Side) {
	g := &generation{side: side}
	e.links[side] = g
	e.after(e.upTo(4*e.disks[side].latency), func() {
		switch {
		case g.over:
		case e.chance(e.weather.refuse):
			e.lose(g, syscall.ECONNREFUSED)
		default:
			if g.disk = e.process.diskBehind(side, !e.reached[side]); g.disk == nil {
				e.lose(g, errAbsent)
				return
			}
			g.disk.takeOver()
			g.info, g.life, e.reached[side] = e.capabilities(g.disk), g.disk.life, true
			if p := g.disk.path; p != nil {
				g.tcp = p.dial(e.world, g.info)
			}
			e.log("%s: connected: %+v", side, *g.info)
			e.ready = append(e.ready, transport.Completion{Event: transport.Connected, Side: side, Info: g.info})
		}
	})
}

// lose ends a generation. Writes that the server has not seen yet may still land.
func (e *engine) lose(g *generation, cause error) {
	if g.over {
		return
	}
	e.log("%s: lost: %v", g.side, cause)
	g.over = true
	g.tcp.close()
	d := g.disk
	for _, r := range g.owed {
		if r.Kind == transport.Read || r.Kind == transport.Sum {
			scribble(r.Buf)
		}
		if r.data != nil && !r.executed && d.inode == nil && e.chance(0.5) {
			e.after(e.upTo(min(e.timeout, scheduler.LateWriteGrace)-time.Millisecond), d.fenced(func() {
				if d.life == g.life {
					e.log("late write at %d+%d", r.Offset, r.Length)
					d.write(r.Offset, r.data, false)
				}
			}))
		}
	}
	g.owed = nil
	e.ready = append(e.ready, transport.Completion{Event: transport.Lost, Side: g.side, Err: cause})
}

func scribble(buf []byte) {
	for i := 0; i < len(buf); i += 97 {
		buf[i] ^= 0x5a
	}
}

func (e *engine) send(g *generation, op transport.Op) {
	if g.over {
		return
	}
	d := g.disk
	r := &request{Op: op, flushTo: d.writes}
	if op.Kind == transport.Write || op.Kind == transport.Zero {
		r.data = make([]byte, op.Length)
		copy(r.data, op.Buf)
	}
	if len(g.owed) == 0 {
		g.moved = e.now
	}
	g.owed = append(g.owed, r)
	if op.Buf != nil && e.chance(0.5) {
		e.ready = append(e.ready, transport.Completion{Event: transport.Sent, Side: op.Side, Tag: op.Tag})
	}
	delay := e.upTo(d.latency)
	if e.chance(e.weather.slow) {
		delay = e.upTo(2 * e.timeout)
	}
	r.stream = g.tcp.take(op)
	r.stream.carry(outbound(op), func() { e.after(delay, func() { e.arrive(g, r) }) })
}

func (e *engine) arrive(g *generation, r *request) {
	if g.over || g.silent {
		return
	}
	d := g.disk
	switch {
	case d.far && e.interrupted(g, func() { e.arrive(g, r) }):
		return
	case d.life != g.life, e.chance(e.weather.drop), d.inode != nil && shrunk(g, r.Op):
		e.lose(g, errReset)
		return
	case e.kills(d, r.Op):
		e.lose(g, errHelperCrashed)
		return
	case e.chance(e.weather.silence):
		g.silent = true
		return
	case e.chance(e.weather.restart):
		// Replies that are on their way still arrive.
		e.log("%s: restarted", g.side)
		e.restart(d, pick(e.world, 0, 0.5))
		e.after(e.upTo(d.latency), func() { e.lose(g, errReset) })
		return
	}
	r.executed = true
	c, data := e.execute(g, r)
	var reply func()
	reply = func() {
		if g.over || g.silent || d.far && e.interrupted(g, reply) {
			return
		}
		r.stream.answered(r.Op)
		e.require(r.Kind != transport.Write || bytes.Equal(r.Buf, r.data), "a write's buffer was reused too soon")
		g.owed, g.moved = slices.DeleteFunc(g.owed, func(other *request) bool { return other == r }), e.now
		if (r.Kind == transport.Read || r.Kind == transport.Sum) && copy(r.Buf, data) == 0 {
			scribble(r.Buf)
		}
		e.log("%s: done %x: %v", g.side, r.Tag, c.Err)
		e.ready = append(e.ready, c)
		if e.chance(e.weather.garble) {
			// The stream was out of step: the reply was wrong, and the next shows it.
			if r.Kind == transport.Read && g.side == src && r.Length > 4096 && !e.process.decision.Serves() && !e.process.decision.Intent.Check.Repair {
				scribble(r.Buf)
			}
			e.lose(g, fmt.Errorf("bad magic: %w", transport.ErrProtocol))
		}
	}
	r.stream.carry(int64(len(data)), func() { e.after(e.upTo(d.latency), reply) })
}

func (e *engine) execute(g *generation, r *request) (c transport.Completion, data []byte) {
	d := g.disk
	if d.inode != nil {
		if c, done := e.onHost(g, r.Op); done {
			return c, nil
		} else if r.data != nil {
			e.checkWriter(d)
		}
	}
	c = transport.Completion{Side: r.Side, Tag: r.Tag}
	bytes := journal.Span{Start: r.Offset, End: r.Offset + r.Length}
	switch {
	case r.Kind == transport.Lock:
	case r.Kind == transport.Stat:
		c.Stamp, e.looked[r.Side] = new(d.stamp()), e.accidents
	case bytes.End > int64(len(d.cache)): // a file that was cut short
		c.Err = syscall.EIO
	case r.Kind == transport.Flush && e.chance(e.weather.flushErrors):
		d.failFlush()
		c.Err = syscall.EIO
	case r.Kind == transport.Flush:
		d.flush(r.flushTo)
	case e.chance(e.weather.errors):
		c.Err = pick(e.world, syscall.EIO, syscall.EIO, syscall.EIO, syscall.ENOMEM, syscall.EINVAL, syscall.ESHUTDOWN)
		if r.data != nil && e.chance(0.5) {
			d.write(r.Offset, r.data[:e.IntN(len(r.data))], false)
		}
	case r.data != nil:
		d.write(r.Offset, r.data, r.Flags&transport.FUA != 0)
	case r.Kind != transport.Read && r.Kind != transport.Sum:
		c.Extents = e.extents(d, r.Op)
	case bytes.Overlaps(d.unreadable):
		c.Err = syscall.EIO
	default:
		if d.file && r.Length > 4096 && e.chance(e.weather.change) {
			e.process.changeSourceUnder()
		}
		if data = slices.Clone(d.cache[bytes.Start:bytes.End]); r.Kind == transport.Sum {
			data = checksums(data, r.From)
		}
	}
	return c, data
}
