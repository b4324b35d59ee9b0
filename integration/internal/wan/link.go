// Package wan joins two hosts by a wide-area link that works on IP packets, so
// that the kernel's own TCP meets its delay, queue and losses. The hosts are
// network namespaces with no other route. They share the machine's files, and
// so its Unix sockets. A test reads:
//
//	link := wan.New(b, wan.Shape{BitsPerSecond: 100e6, RoundTrip: 20 * time.Millisecond})
//	link.After(wan.ToFar, testbed.MiB, link.Reset)
//	b.CopyAndCompare(src, dst, src, link.Export(dst).URI)
package wan

import (
	"math/rand/v2"
	"sync"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// Direction is one way across a Link.
type Direction int

// The near host runs the client, and the far host the server.
const (
	ToFar Direction = iota
	ToNear
)

func (d Direction) reverse() Direction { return 1 - d }

// Shape holds for each direction by itself. Sizes and rates count whole IP packets.
type Shape struct {
	BitsPerSecond int64
	// RoundTrip grows by 1 to 2 ms, because packets move in ticks.
	RoundTrip time.Duration
	// QueueBytes may wait for the bottleneck; packets that do not fit are lost.
	// Zero means what the link carries in a round trip, and at least 64 KiB.
	QueueBytes int64
	// Loss is the chance, from 0 to 1, that a packet is lost.
	Loss float64
	// Seed decides the losses, and the intervals of [Link.Every].
	Seed uint64
}

// Traffic is what one host has sent.
type Traffic struct {
	// OfferedBytes includes headers, retransmissions and what was lost.
	OfferedBytes int64
	LostBytes    int64
	// LateBytes arrived over 10 ms after their time, because the machine was too busy.
	LateBytes int64
}

// Link is two hosts and the path between them.
type Link struct {
	// Far starts commands on the far host.
	Far *testbed.Bed

	senders [2]*host // by Direction
	ended   chan struct{}
	workers sync.WaitGroup

	mu          sync.Mutex
	lanes       [2]lane
	connections connections
	darkUntil   time.Time
	onlyPort    string // "" leaves all open
	intervals   *rand.Rand
	servers     int
}

// New makes a Link that ends with the test, and moves b to the near host: that
// is where its commands start from now on. The test's own sockets stay outside,
// so only its Unix sockets can be reached. Without root, the test is skipped.
func New(b *testbed.Bed, shape Shape) *Link {
	b.Helper()
	if shape.BitsPerSecond <= 0 || shape.RoundTrip < 0 || shape.QueueBytes < 0 || shape.Loss < 0 || shape.Loss > 1 {
		b.Fatalf("no link has the shape %+v", shape)
	}
	near, far := newHost(b, nearAddress, FarAddress), newHost(b, FarAddress, nearAddress)
	l := &Link{
		Far:         far.bed,
		senders:     [2]*host{ToFar: near, ToNear: far},
		lanes:       [2]lane{ToFar: newLane(shape, ToFar), ToNear: newLane(shape, ToNear)},
		ended:       make(chan struct{}),
		connections: connections{byPorts: map[ports]*connection{}},
		intervals:   rand.New(rand.NewPCG(shape.Seed, 2)),
	}
	outside := b.Prefix
	b.Prefix = near.bed.Prefix
	b.Cleanup(func() {
		b.Prefix = outside
		l.close()
	})
	l.workers.Go(l.carry)
	return l
}

func (l *Link) close() {
	// A closed socket that still has data to send would keep its namespace for minutes.
	l.Blackout(0)
	l.Reset()
	close(l.ended)
	l.workers.Wait()
}

// Traffic returns the counts so far.
func (l *Link) Traffic(way Direction) Traffic {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lanes[way].Traffic
}

// Connections is how many TCP connections the hosts have tried to open.
func (l *Link) Connections() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.connections.opened
}
