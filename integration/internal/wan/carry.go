package wan

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// tick is how often packets move. Waking for each one would take several
	// times the CPU, which the programs under test need.
	tick = time.Millisecond
	// lateAfter is the bound of [Traffic.LateBytes].
	lateAfter = 10 * time.Millisecond
)

type buffer [mtuBytes]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// flight is a packet under way. Whoever holds it owns its buffer.
type flight struct {
	buffer     *buffer
	bytes      int
	due        time.Time
	connection *connection // nil unless the packet is TCP's
}

func (f *flight) packet() []byte { return f.buffer[:f.bytes] }

// carry moves packets until the Link ends.
func (l *Link) carry() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			for _, trouble := range l.turn() {
				trouble()
			}
		case <-l.ended:
			return
		}
	}
}

// turn delivers first, so that it also collects the answers that the hosts give at once.
func (l *Link) turn() (troubles []func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	l.deliver(now, ToFar)
	l.deliver(now, ToNear)
	return append(l.collect(now, ToFar), l.collect(now, ToNear)...)
}

// collect takes in what a host has sent, up to a packet that sets off troubles.
func (l *Link) collect(now time.Time, way Direction) (troubles []func()) {
	for range deviceQueuePackets {
		f := flight{buffer: buffers.Get().(*buffer)}
		var err error
		if f.bytes, err = unix.Read(l.senders[way].device, f.buffer[:]); err != nil {
			if !errors.Is(err, unix.EAGAIN) {
				l.Far.Errorf("taking a packet from a host: %v", err)
			}
			buffers.Put(f.buffer)
			break
		}
		l.admit(now, way, f)
		if troubles = l.lanes[way].takeTriggered(); troubles != nil {
			break
		}
	}
	return troubles
}

func (l *Link) admit(now time.Time, way Direction, f flight) {
	if s, isTCP := parseSegment(f.packet()); isTCP {
		if f.connection = l.connections.follow(way, s); l.barred(way, s) {
			f.connection.fate = forgotten
		}
		if f.connection.fate == reset && s.flags&(flagACK|flagRST) == flagACK {
			l.sendReset(way, s)
		}
	}
	lane, arrives := &l.lanes[way], false
	lane.OfferedBytes += int64(f.bytes)
	if l.passes(now, f) {
		f.due, arrives = lane.schedule(now, int64(f.bytes))
	}
	if arrives {
		lane.underway = append(lane.underway, f)
	} else {
		lane.LostBytes += int64(f.bytes)
		buffers.Put(f.buffer)
	}
}

func (l *Link) passes(now time.Time, f flight) bool {
	return !now.Before(l.darkUntil) && (f.connection == nil || f.connection.fate == carried)
}

// deliver hands over the packets that are due, but for those that a trouble has overtaken.
func (l *Link) deliver(now time.Time, way Direction) {
	lane := &l.lanes[way]
	for ; len(lane.underway) > 0 && !lane.underway[0].due.After(now); lane.underway = lane.underway[1:] {
		f := lane.underway[0]
		if l.passes(now, f) {
			l.senders[way.reverse()].receive(f.packet())
			if now.Sub(f.due) > lateAfter {
				lane.LateBytes += int64(f.bytes)
			}
		} else {
			lane.LostBytes += int64(f.bytes)
		}
		buffers.Put(f.buffer)
	}
}
