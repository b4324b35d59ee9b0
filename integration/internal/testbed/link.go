package testbed

import (
	"math"
	"net"
	"sync"
	"time"
)

// Direction is the way that bytes cross a Link.
type Direction int

// The directions.
const (
	ToServer Direction = iota
	ToClient
)

// Shape is how a Link behaves. The zero Shape is a perfect link.
type Shape struct {
	RoundTrip time.Duration
	// Rate is in bytes a second, each way, for all connections together.
	Rate int64
	// IdleLimit resets a connection that has carried nothing for this long.
	IdleLimit time.Duration
	// Fuse is asked about each connection, numbered from 0. The connection is
	// reset after that many bytes that way, unless the count is negative.
	Fuse func(connection int) (Direction, int64)
}

// Link carries loopback TCP to a server's Unix socket, and fails on command.
type Link struct {
	URI string

	shape Shape
	lanes [2]lane
	tasks sync.WaitGroup

	mu       sync.Mutex
	socket   string
	down     bool
	accepted int
	refused  int
	circuits map[*circuit]bool
}

// lane is what all connections share in one direction.
type lane struct {
	mu             sync.Mutex
	admitted       int64
	holdAt, failAt int64
	fail           func() // what happens at failAt
	failing        bool   // the rest waits until that has happened
	released       chan struct{}
	busyUntil      time.Time
}

// Link puts a link in front of a server.
func (b *Bed) Link(server *Server, shape Shape) *Link {
	b.Helper()
	return b.LinkTo(server.Socket, shape)
}

// LinkTo puts a link in front of any Unix socket.
func (b *Bed) LinkTo(socket string, shape Shape) *Link {
	b.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	b.Must(err)
	l := &Link{URI: "nbd://" + listener.Addr().String(), shape: shape, socket: socket, circuits: map[*circuit]bool{}}
	for i := range l.lanes {
		l.lanes[i] = lane{holdAt: math.MaxInt64, failAt: math.MaxInt64, released: make(chan struct{})}
	}
	l.tasks.Go(func() { l.accept(listener) })
	b.Cleanup(func() {
		_ = listener.Close()
		l.Down()
		l.tasks.Wait()
	})
	return l
}

func (l *Link) accept(listener *net.TCPListener) {
	for {
		client, err := listener.AcceptTCP()
		if err != nil {
			return
		}
		l.mu.Lock()
		if c := l.dial(client); c != nil {
			l.circuits[c] = true
			l.accepted++
			l.tasks.Go(c.run)
		} else {
			l.refused++
			reset(client)
		}
		l.mu.Unlock()
	}
}

func (l *Link) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

// Carried counts the bytes let through one way. Each counts before it can arrive,
// so the count is complete once the process that used them has ended.
func (l *Link) Carried(way Direction) int64 {
	n := &l.lanes[way]
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.admitted
}

// Connections counts those that have reached the server.
func (l *Link) Connections() (n int) {
	l.locked(func() { n = l.accepted })
	return n
}

// Refusals counts the connections that found the link or the server down.
func (l *Link) Refusals() (n int) {
	l.locked(func() { n = l.refused })
	return n
}

// Cut resets every connection, frozen ones too. What is on its way is lost.
func (l *Link) Cut() { l.each((*circuit).cut) }

// Freeze silences the present connections until Cut: neither bytes nor a close
// cross them, so the server still counts them. New connections work.
func (l *Link) Freeze() { l.each(func(c *circuit) { c.frozen.Store(true) }) }

func (l *Link) each(do func(*circuit)) {
	l.locked(func() {
		for c := range l.circuits {
			do(c)
		}
	})
}

// Down cuts the link, and resets new connections until Up.
func (l *Link) Down() {
	l.locked(func() { l.down = true })
	l.Cut()
}

// Up ends Down.
func (l *Link) Up() { l.locked(func() { l.down = false }) }

// Redirect sends new connections to another server.
func (l *Link) Redirect(server *Server) { l.locked(func() { l.socket = server.Socket }) }

// CutAfter cuts the link once, when exactly this many more bytes have gone one way.
func (l *Link) CutAfter(way Direction, bytes int64) {
	l.lanes[way].adjust(func(n *lane) { n.failAt, n.fail = n.admitted+bytes, l.Cut })
}

// FreezeAfter is CutAfter for Freeze.
func (l *Link) FreezeAfter(way Direction, bytes int64) {
	l.lanes[way].adjust(func(n *lane) { n.failAt, n.fail = n.admitted+bytes, l.Freeze })
}

// HoldAfter lets this many more bytes go one way, and keeps the rest waiting
// until Release or another HoldAfter. It stops a copy however fast the machine is.
// Which blocks those bytes belong to is known only on a single connection.
func (l *Link) HoldAfter(way Direction, bytes int64) {
	l.lanes[way].adjust(func(n *lane) { n.holdAt = n.admitted + bytes })
}

// Release ends HoldAfter.
func (l *Link) Release() {
	for i := range l.lanes {
		l.lanes[i].adjust(func(n *lane) { n.holdAt = math.MaxInt64 })
	}
}

func (n *lane) adjust(change func(*lane)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(n)
	close(n.released)
	n.released = make(chan struct{})
}

// admit says how many of want bytes may pass, and any failure that comes
// after them. If none may, it returns a channel to wait on.
func (n *lane) admit(want int64) (count int64, fail func(), wait <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.admitted >= n.holdAt || n.failing {
		return 0, nil, n.released
	}
	count = min(want, n.holdAt-n.admitted, n.failAt-n.admitted)
	n.admitted += count
	if n.admitted == n.failAt {
		failure := n.fail
		n.failAt, n.failing = math.MaxInt64, true
		fail = func() {
			failure()
			n.adjust(func(n *lane) { n.failing = false })
		}
	}
	return count, fail, nil
}

// book reserves the wire for some bytes, and returns when the last has left.
func (n *lane) book(bytes int, rate int64) time.Time {
	now := time.Now()
	if rate == 0 {
		return now
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.busyUntil.Before(now) {
		n.busyUntil = now
	}
	n.busyUntil = n.busyUntil.Add(time.Duration(int64(bytes) * int64(time.Second) / rate))
	return n.busyUntil
}
