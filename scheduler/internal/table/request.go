package table

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/flow"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// Request is one operation of a slot.
type Request struct {
	Slot   *Slot
	Kind   transport.Kind
	Flags  transport.Flags
	Bytes  journal.Span
	Capped bool // it counts against --rate
	Ticket flow.Ticket
	extra  int64

	Search *Search // set while it looks for the readable parts of a failing range

	Tries    int
	Refusals int           // all its errors, where Tries may start again
	Errno    syscall.Errno // of its last try
	Writes   uint64        // that had succeeded by then
	Time     time.Time     // when it was issued, or is to be retried

	// Tag is the request's index, below a count of its uses: a stale tag cannot match.
	Tag         uint64
	outstanding bool
}

// Search is what is left of a failing range, which one request reads piece by piece.
type Search struct {
	Unread []journal.Span // the last is next
	// Sampled has failed as a whole, and so have Samples of its pages.
	Sampled journal.Span
	Samples int
}

// Changes reports whether the request changes the destination's bytes.
func (r *Request) Changes() bool {
	return r.Kind == transport.Write || r.Kind == transport.Zero || r.Kind == transport.Clone
}

// Weight is what the request counts for in its side's window: nothing unless it is background work on a block.
func (r *Request) Weight() int64 {
	switch {
	case r.Slot.Task != Block || r.Slot.Urgent:
		return 0
	case r.Kind == transport.Zero:
		return r.extra
	}
	return r.Bytes.Len() + r.extra
}

// Queue is what waits for one side.
type Queue struct {
	// Waiting are slots without requests, which need room in the window or leave to write.
	Waiting []*Slot
	// Suspects are reads that have used up their retries.
	Suspects       []*Request
	urgent, normal []*Request // to be issued, in this order
	delayed        []*Request // to be retried
}

// Queued is the weight of the requests that wait to be issued.
func (q *Queue) Queued() (weight int64) {
	for _, r := range q.normal {
		weight += r.Weight()
	}
	return weight
}

// WaitingWeight is that of the slots that are Waiting.
func (q *Queue) WaitingWeight() (weight int64) {
	for _, s := range q.Waiting {
		weight += s.Weight
	}
	return weight
}

// Enqueue adds a request to a slot, and queues it.
func (t *Table) Enqueue(s *Slot, kind transport.Kind, bytes journal.Span) *Request {
	r := t.newRequest(s, kind, bytes)
	r.extra, s.Extra = s.Extra, 0
	t.Push(r)
	return r
}

func (t *Table) newRequest(s *Slot, kind transport.Kind, bytes journal.Span) *Request {
	if len(t.freeRequests) == 0 {
		t.requests = append(t.requests, &Request{Tag: uint64(len(t.requests))})
		t.freeRequests = append(t.freeRequests, t.requests[len(t.requests)-1])
	}
	r := pop(&t.freeRequests)
	*r = Request{Slot: s, Kind: kind, Bytes: bytes, Tag: r.Tag}
	s.pending++
	return r
}

// Push queues a request.
func (t *Table) Push(r *Request) {
	if q := &t.Queues[r.Slot.Side]; r.Slot.Urgent {
		q.urgent = append(q.urgent, r)
	} else {
		q.normal = append(q.normal, r)
	}
}

// Cut takes the first n bytes of r as a request of their own, which is not queued.
func (t *Table) Cut(r *Request, n int64) *Request {
	head := t.newRequest(r.Slot, r.Kind, journal.Span{Start: r.Bytes.Start, End: r.Bytes.Start + n})
	head.Flags, head.Capped, head.Tries, head.Refusals = r.Flags, r.Capped, r.Tries, r.Refusals
	r.Bytes.Start += n
	return head
}

// Expedite moves a slot ahead of the background work.
func (t *Table) Expedite(s *Slot) {
	s.Urgent = true
	q := &t.Queues[s.Side]
	q.normal = slices.DeleteFunc(q.normal, func(r *Request) bool {
		if r.Slot == s {
			q.urgent = append(q.urgent, r)
		}
		return r.Slot == s
	})
}

// RetryAt queues a request that has failed again at a later time, through RetryDue.
func (t *Table) RetryAt(r *Request, at time.Time) {
	q := &t.Queues[r.Slot.Side]
	r.Tries, r.Time, q.delayed = r.Tries+1, at, append(q.delayed, r)
}

// RetryDue queues a side's requests whose time has come.
func (t *Table) RetryDue(side transport.Side, now *turn.Turn) {
	q := &t.Queues[side]
	q.delayed = slices.DeleteFunc(q.delayed, func(r *Request) bool {
		due := now.Reached(r.Time)
		if due {
			t.Push(r)
		}
		return due
	})
}

// Issue hands a side's queued requests to submit, in order, cut to the length that
// allow returns for each, until that is negative. It may be kept to witnesses.
func (t *Table) Issue(side transport.Side, witnessesOnly bool, allow func(*Request) int64, submit func(*Request)) {
	issue := func(r *Request) (whole bool) {
		for n := allow(r); n >= 0; n = allow(r) {
			piece := r
			if r.Bytes.Len() > n {
				piece = t.Cut(r, n)
			}
			piece.Tag, piece.outstanding = piece.Tag+1<<32, true
			if submit(piece); piece == r {
				return true
			}
		}
		return false
	}
	q := &t.Queues[side]
	if witnessesOnly {
		q.urgent = slices.DeleteFunc(q.urgent, func(r *Request) bool { return r.Slot.Task == Witness && issue(r) })
		return
	}
	for _, list := range [...]*[]*Request{&q.urgent, &q.normal} {
		n := 0
		for n < len(*list) && issue((*list)[n]) {
			n++
		}
		*list = slices.Delete(*list, 0, n)
	}
}

// Outstanding returns the request that a completion names.
func (t *Table) Outstanding(tag uint64) *Request {
	r := t.requests[uint32(tag)]
	turn.Assert(r.Tag == tag && r.outstanding, "a completion names an outstanding request")
	return r
}

// Answered takes a request back from the engine. It must be retired or queued again.
func (t *Table) Answered(tag uint64) *Request {
	r := t.Outstanding(tag)
	r.outstanding = false
	return r
}

// Retire frees a request. If it was its slot's last, Finished returns that.
func (t *Table) Retire(r *Request) {
	s := r.Slot
	t.freeRequests = append(t.freeRequests, r)
	if s.pending--; s.pending == 0 {
		t.finished = append(t.finished, s)
	}
}

// Withdraw retires a request, and cancels its slot.
func (t *Table) Withdraw(r *Request, fate Fate) {
	t.Cancel(fate, func(s *Slot) bool { return s == r.Slot })
	t.Retire(r)
}

// Reclaim queues again, in ascending order, all that a lost generation leaves
// unanswered, and shows lost the requests that the engine had.
func (t *Table) Reclaim(side transport.Side, lost func(*Request)) {
	q := &t.Queues[side]
	var unanswered []*Request
	for _, r := range t.requests {
		if r.outstanding && r.Slot.Side == side {
			r.outstanding, unanswered = false, append(unanswered, r)
			lost(r)
		}
	}
	all := slices.Concat(unanswered, q.delayed, q.Suspects, q.normal)
	slices.SortStableFunc(all, func(a, b *Request) int { return cmp.Compare(a.Bytes.Start, b.Bytes.Start) })
	q.normal, q.delayed, q.Suspects = nil, nil, nil
	for _, r := range all {
		t.Push(r)
	}
}

// WritesInFlight reports whether the engine has a request that changes the destination.
func (t *Table) WritesInFlight() bool {
	return slices.ContainsFunc(t.requests, func(r *Request) bool { return r.outstanding && r.Changes() })
}
