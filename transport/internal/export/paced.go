package export

import (
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/pace"
)

// paced has the Reads and Writes that wait for their turn on the link. A server sends
// whatever it is asked for, so requests are timed whole, and not their bytes.
type paced struct {
	pacer  *pace.Pacer // nil where nothing is timed
	queue  driver.Queue[driver.Op]
	ticket pace.Ticket // of the first in the queue
	booked bool
	alarm  *time.Timer
}

func (p *paced) takes(op *driver.Op) bool {
	return p.pacer != nil && (op.Kind == driver.Read || op.Kind == driver.Write)
}

// releaseDue passes on those whose turn has come, and has the loop woken for the next.
func (x *export) releaseDue() {
	for p := &x.paced; p.queue.Len() > 0; p.booked = false {
		if op := &p.queue.All()[0]; !p.booked {
			direction := pace.Out
			if op.Kind == driver.Read {
				direction = pace.In
			}
			p.ticket, p.booked = p.pacer.Book(direction, int64(len(op.Buf))), true
		}
		switch delay := p.pacer.Delay(p.ticket); {
		case delay == 0:
			x.pass(p.queue.Pop())
			continue
		case p.alarm == nil:
			p.alarm = time.AfterFunc(delay, x.gen.Loop.Wake)
		default:
			p.alarm.Reset(delay)
		}
		return
	}
}

// gauge is what a link tells the pacer.
type gauge struct {
	tcp    pace.Gauge
	forget func()
	// Of the Reads and Writes that are answered: their bytes, and the least latency since the last reading.
	doneBytes int64
	latency   time.Duration
	// doneReadBytes were booked for the Reads among them, and sparedBytes given back since holes have no data.
	doneReadBytes, sparedBytes int64
}

// watchPace follows the link's first request, since only the loop may read its gauge.
func (l *link) watchPace() {
	if pacer := l.owner.paced.pacer; pacer != nil && l.gauge.forget == nil {
		l.gauge.tcp = l.wire.gauge()
		l.gauge.forget = pacer.Watch(l.read)
	}
}

// read goes by TCP, unless that sees less than half of the way, as to a local ssh or proxy.
func (l *link) read() pace.Reading {
	if r := l.gauge.tcp(); r.Least >= l.export.RoundTrip/2 && r.Least > 0 {
		return r
	}
	r := pace.Reading{Delivered: l.gauge.doneBytes, RoundTrip: l.gauge.latency, Least: l.export.RoundTrip, Served: true}
	l.gauge.latency = 0
	return r
}

// notePace follows the answer to a request of the caller's.
func (l *link) notePace(r *request) {
	g := &l.gauge
	if g.forget == nil || r.kind != driver.Read && r.kind != driver.Write {
		return
	}
	g.doneBytes, g.latency = g.doneBytes+r.Length, pace.Lower(g.latency, l.now()-r.acceptedAt)
	g.doneReadBytes += int64(len(r.Buf))
	if spared := g.doneReadBytes - l.counted.received; spared > g.sparedBytes {
		l.owner.paced.pacer.Refund(pace.In, spared-g.sparedBytes)
		g.sparedBytes = spared
	}
}

func (l *link) close() {
	if l.gauge.forget != nil {
		l.gauge.forget()
	}
	l.wire.close()
}
