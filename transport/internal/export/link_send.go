package export

import "nbdcpy/transport/internal/driver"

const (
	// One send carries at most this much. Two vectors a request keep it within IOV_MAX.
	maxBatchRequests = 256
	maxSendBytes     = 4 << 20
)

func (l *link) send() {
	if l.staged.Len() == 0 {
		l.stage()
	}
	l.offer = l.offer[:0]
	room := maxSendBytes
	for _, b := range l.staged.All() {
		b = b[:min(len(b), room)]
		l.offer = append(l.offer, b)
		l.offeredEnd += int64(len(b))
		if room -= len(b); room == 0 {
			break
		}
	}
	l.calls++
	l.wire.send(&l.sending, l.offer)
}

// stage turns waiting requests into bytes. Only now does the parser learn their
// cookies, so it refuses a reply to any that still waits.
func (l *link) stage() {
	headers, from := l.headers, 0
	for n := 0; n < maxBatchRequests && l.mayStage(); n++ {
		size := int64(l.export.RequestSize() + len(l.waiting.All()[0].payload))
		if n > 0 && l.stagedEnd+size-l.counted.sent > maxSendBytes {
			break
		}
		r := l.waiting.Pop()
		l.parser.Expect(r.Pending)
		l.unsent.Push(r)
		l.stagedEnd += size
		r.end = l.stagedEnd
		if headers = l.export.AppendRequest(headers, r.Request); len(r.payload) > 0 {
			l.staged.Push(headers[from:])
			l.staged.Push(r.payload)
			from = len(headers)
		}
	}
	if from < len(headers) {
		l.staged.Push(headers[from:])
	}
}

func (l *link) mayStage() bool {
	return l.waiting.Len() > 0 && (!l.waiting.All()[0].alone || l.owed+l.probes == int64(l.waiting.Len()))
}

func (l *link) sent() {
	if !l.returned(&l.sending) {
		return
	}
	l.counted.sent += int64(l.sending.N)
	l.offeredEnd = l.counted.sent
	for n := l.sending.N; n > 0; {
		first := &l.staged.All()[0]
		taken := min(n, len(*first))
		if n, *first = n-taken, (*first)[taken:]; len(*first) == 0 {
			l.staged.Pop()
		}
	}
	for l.unsent.Len() > 0 && l.unsent.All()[0].end <= l.counted.sent {
		if r := l.unsent.Pop(); r.answered {
			l.finish(r)
		} else if r.kind == driver.Read && r.reading == nil || r.kind == driver.Write {
			l.gen.Report(driver.Completion{Event: driver.Sent, Tag: r.tag})
		}
	}
	if l.watch.suspect != 0 {
		if l.watch.suspect > l.counted.sent {
			l.fail(errPremature)
		}
		l.watch.suspect = 0
	}
}
