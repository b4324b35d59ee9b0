package pace

import (
	"cmp"
	"io"
	"net"
	"time"
)

const (
	// longestDelay is how soon a wait notices that the terms have changed.
	longestDelay = 100 * time.Millisecond
	// Holding is true for this long after a wait.
	holdingMemory = time.Second

	// On a link that is not full, a socket may keep this much of the limit, to make up for a pause of TCP.
	limitSpare = 200 * time.Millisecond

	// A stream goes in pieces that take pieceTime, so that they make no queue. Only
	// a rate at which each connection would seem silent between two makes them smaller than a page.
	pieceTime                = 2 * time.Millisecond
	leastPiece, mostPiece    = 256, 1 << 20
	pagePiece, piecesASecond = 4096, 8
)

// Pacer times the bytes of all connections to one peer. It may be used on any goroutine.
type Pacer struct {
	budget   *Budget
	governor governor
	bucket   bucket // at the governor's rate
	gauges   gauges
	heldAt   time.Time
	blind    bool // it has no gauges, and so cannot yield
}

// NewPacer returns one that draws on the budget.
func (b *Budget) NewPacer() *Pacer { return &Pacer{budget: b} }

// Limited returns a writer that keeps to the limit alone, for bytes that no gauge can follow.
func (p *Pacer) Limited(w io.Writer, closed <-chan struct{}) io.Writer {
	return limited{&Pacer{budget: p.budget, blind: true}, w, closed}
}

type limited struct {
	pacer  *Pacer
	to     io.Writer
	closed <-chan struct{}
}

func (l limited) Write(b []byte) (int, error) { return l.pacer.Write(l.to, b, l.closed) }

// Terms returns those of its budget.
func (p *Pacer) Terms() Terms { return p.budget.Terms() }

// Ticket is the place of some bytes in the queues for the limit and for the governor.
type Ticket struct {
	direction       Direction
	limit, governor float64
}

// advance needs the lock.
func (p *Pacer) advance(now time.Time) {
	b, g := p.budget, &p.governor
	g.follow(b.terms.Yield && !p.blind)
	if s, taken := p.gauges.sample(now, g.sampleInterval()); taken {
		g.observe(now, s, p.heldAt)
	}
	// A pause has shortened the queue, so it may be made up for in part. Bytes in the sockets make up the rest.
	p.bucket.fill(now, g.rate, g.target()/2)
	for i := range b.buckets {
		b.buckets[i].fill(now, float64(b.terms.Limit), limitBurst)
	}
}

// Book queues n bytes, which are to go when Delay says so.
func (p *Pacer) Book(d Direction, n int64) Ticket {
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	p.advance(time.Now())
	return Ticket{d, p.budget.buckets[d].book(onTheWire(n)), p.bucket.book(float64(n))}
}

// Delay returns 0 if the ticket's bytes may go, and otherwise when to ask again.
func (p *Pacer) Delay(t Ticket) time.Duration {
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	now := time.Now()
	p.advance(now)
	delay := max(p.budget.buckets[t.direction].delay(t.limit), p.bucket.delay(t.governor))
	if delay > 0 {
		p.heldAt = now
	}
	return delay
}

// Refund gives back n bytes that were booked and have not passed.
func (p *Pacer) Refund(d Direction, n int64) {
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	p.budget.buckets[d].granted += onTheWire(n)
	p.bucket.granted += float64(n)
}

// Arrived takes n bytes from the limit that the peer has timed by itself, so that other
// peers are asked for less. It runs up no debt that would outlast them.
func (p *Pacer) Arrived(n int64) {
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	p.advance(time.Now())
	if b := &p.budget.buckets[In]; b.booked-b.granted < b.rate {
		b.book(onTheWire(n))
	}
}

// State is what a Pacer does just now.
type State struct {
	// Rate is the most bytes a second that it lets pass, or 0 for any.
	Rate int64
	// SpareBytes may wait in a socket, and would do no harm if they left at once. It is 0 with the Rate.
	SpareBytes int64
	// Holding says that bytes have lately had to wait.
	Holding bool
}

// HeldTo reports whether it is this limit that holds bytes back.
func (s State) HeldTo(limit int64) bool { return s.Holding && limit > 0 && s.Rate == limit }

// State is cheap.
func (p *Pacer) State() State {
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	p.advance(time.Now())
	rate := Lower(p.budget.terms.Limit, int64(p.governor.rate))
	holding := time.Since(p.heldAt) < holdingMemory && (rate == p.budget.terms.Limit || p.governor.binds())
	spare := p.governor.target() / 2
	if rate == p.budget.terms.Limit && !p.governor.binds() {
		spare = limitSpare
	}
	return State{Rate: rate, SpareBytes: int64(float64(rate) * spare.Seconds()), Holding: holding}
}

// Lower returns the lower of two rates or times, where 0 stands for none.
func Lower[T ~int64](a, b T) T { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// piece returns how much of a stream to book at once.
func (p *Pacer) piece() int {
	rate := p.State().Rate
	if rate == 0 {
		return mostPiece
	}
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	small := min(pagePiece, rate/int64(piecesASecond*max(len(p.gauges.all), 1)))
	return int(min(max(int64(float64(rate)*pieceTime.Seconds()), small, leastPiece), mostPiece))
}

// await books n bytes, and returns when they may go or closed is.
func (p *Pacer) await(d Direction, n int, closed <-chan struct{}) error {
	for ticket := p.Book(d, int64(n)); ; {
		delay := p.Delay(ticket)
		if delay == 0 {
			return nil
		}
		select {
		case <-time.After(delay):
		case <-closed:
			return net.ErrClosed
		}
	}
}

// AwaitTurn returns once all that was booked has gone, or closed is.
func (p *Pacer) AwaitTurn(closed <-chan struct{}) error { return p.await(Out, 0, closed) }

// Write writes b to w at the pace, and gives up once closed is.
func (p *Pacer) Write(w io.Writer, b []byte, closed <-chan struct{}) (written int, err error) {
	for written < len(b) && err == nil {
		n := min(len(b)-written, p.piece())
		if err = p.await(Out, n, closed); err == nil {
			n, err = w.Write(b[written:][:n])
			written += n
		}
	}
	return written, err
}

// Read reads from r at the pace. TCP's window passes that on to the sender.
func (p *Pacer) Read(r io.Reader, b []byte, closed <-chan struct{}) (int, error) {
	n, err := r.Read(b[:min(len(b), p.piece())])
	return n, cmp.Or(err, p.await(In, n, closed))
}
