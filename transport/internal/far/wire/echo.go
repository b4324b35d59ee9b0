package wire

import (
	"sync"
	"time"

	"nbdcpy/transport/internal/pace"
)

// echoEvery is the least time between two Calls.
const echoEvery = 5 * time.Millisecond

// echoes gauge a connection whose TCP is out of sight, as through ssh. A Call goes
// before a payload, with the time and the bytes sent so far, and its Echo brings both back.
type echoes struct {
	calledAt time.Duration // belongs to the writer

	mu      sync.Mutex
	reading pace.Reading
}

func (e *echoes) due() bool { return time.Since(epoch)-e.calledAt >= echoEvery }

func (e *echoes) call(sentBytes int64) Header {
	e.calledAt = time.Since(epoch)
	return Header{Type: Call, Offset: sentBytes, Length: int64(e.calledAt)}
}

func (e *echoes) heard(echo Header) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.reading = pace.Reading{Buffered: true, Delivered: echo.Offset, RoundTrip: max(time.Since(epoch)-time.Duration(echo.Length), 0)}
}

func (e *echoes) read() pace.Reading {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.reading
}
