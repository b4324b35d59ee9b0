package wire

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// Line carries one question and its answer at a time, over one login. Both ends
// send pulses, so that a slow answer is not taken for a lost link.
type Line struct {
	stream   io.ReadWriteCloser
	outgoing chan letter
	incoming chan *Frame
	pulses   atomic.Int64 // that have come
	closed   chan struct{}
	// ended is closed once cause says why nothing more comes.
	ended chan struct{}
	cause error
}

type letter struct {
	kind    Type
	payload []byte
}

// NewLine takes the stream over.
func NewLine(stream io.ReadWriteCloser) *Line {
	l := &Line{stream: stream, outgoing: make(chan letter, 1), incoming: make(chan *Frame), closed: make(chan struct{}), ended: make(chan struct{})}
	go l.write()
	go l.read()
	return l
}

func (l *Line) write() {
	tick := time.NewTicker(PulseInterval)
	defer tick.Stop()
	for {
		next := letter{kind: Pulse}
		select {
		case next = <-l.outgoing:
		case <-tick.C:
		case <-l.closed:
			return
		}
		if WriteFrame(l.stream, Header{Type: next.kind}, next.payload) != nil {
			return // the read has the better reason
		}
	}
}

func (l *Line) read() {
	defer close(l.ended)
	for {
		var f *Frame
		if f, l.cause = ReadFrame(l.stream); l.cause != nil {
			return
		} else if f.Type == Pulse {
			f.Discard()
			l.pulses.Add(1)
			continue
		}
		select {
		case l.incoming <- f:
		case <-l.closed:
			l.cause = io.ErrClosedPipe
			return
		}
	}
}

// Send never waits. The last frame has left if it has been answered, and otherwise this one is dropped.
func (l *Line) Send(kind Type, payload []byte) {
	select {
	case l.outgoing <- letter{kind, payload}:
	default:
	}
}

// Receive returns the next frame that is not a pulse. It gives up after a whole patience without either.
func (l *Line) Receive(ctx context.Context, patience time.Duration) (*Frame, error) {
	tick := time.NewTicker(PulseInterval)
	defer tick.Stop()
	// Ticks are counted, and not the clock, so that a stall of this process is not held against the other.
	for pulses, quiet := l.pulses.Load(), time.Duration(0); quiet < patience; {
		select {
		case f := <-l.incoming:
			return f, nil
		case <-l.ended:
			return nil, l.cause
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-tick.C:
			if quiet += PulseInterval; l.pulses.Load() != pulses {
				pulses, quiet = l.pulses.Load(), 0
			}
		}
	}
	return nil, fmt.Errorf("it has been silent for %v", patience)
}

// Close closes the stream. It is called once.
func (l *Line) Close() {
	close(l.closed)
	_ = l.stream.Close() // nothing that is wanted is left to send
}
