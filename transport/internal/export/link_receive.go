package export

import (
	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

const (
	// Whatever follows a payload is received into the staging buffer and copied
	// from there. Where large payloads are due, only a little of it is offered.
	stagingBytes      = 128 << 10
	shortStagingBytes = 512
	largeReadBytes    = 16 << 10
)

func (l *link) listen() {
	staging := l.staging
	if l.readBytes >= largeReadBytes*l.reads && l.reads*2 >= l.owed {
		staging = staging[:shortStagingBytes]
	}
	l.direct = l.parser.Direct()
	l.calls++
	l.wire.receive(&l.receiving, l.direct, staging)
}

func (l *link) received() {
	if !l.returned(&l.receiving) {
		return
	}
	n := l.receiving.N
	l.counted.received += int64(n)
	l.watch.moved(l.now())
	direct := min(n, len(l.direct))
	l.handle(l.parser.Advance(direct))
	for data := l.staging[:n-direct]; len(data) > 0 && l.alive(); {
		used, reply, err := l.parser.Feed(data)
		data = data[used:]
		l.handle(reply, err)
	}
	if l.alive() {
		l.listen()
	}
}

var errPremature = driver.Markf(driver.ErrProtocol, "the server reported success for a request that it had not received in full")

func (l *link) handle(reply *nbd.Reply, err error) {
	if err != nil {
		l.fail(classify(err, true))
	}
	if reply == nil {
		return
	}
	r := l.slots[reply.Cookie&(1<<slotBits-1)]
	r.answered, r.err = true, reply.Err
	if r.reading == nil {
		l.owner.noteReply(r)
	}
	if r.Command == nbd.CmdBlockStatus && r.err == nil {
		r.keepExtents(reply.Extents, l.export.MinBlock)
	}
	switch {
	case r.end <= l.counted.sent:
		l.finish(r)
	case r.err != nil:
		// The rest is sent all the same, to keep the stream in step.
	case r.end > l.offeredEnd:
		l.fail(errPremature)
	default:
		// The send may be over, and the news of it still on its way.
		l.watch.suspect, l.watch.suspectSince = max(l.watch.suspect, r.end), l.now()
	}
}
