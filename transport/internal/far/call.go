package far

import (
	"errors"
	"sync"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// requestCost is a request's weight in bytes, when paths are compared.
const requestCost = 4096

// call is a request until it is answered, on however many paths it has been sent.
type call struct {
	wire.Header
	tag uint64
	box *inbox
	// The session's lock guards the path that carries it now, if any, and since when.
	path   *path
	sentAt time.Time

	// The buffers are the caller's again once over is set. Paths touch them only
	// under the lock, and never wait for the network meanwhile.
	mu            sync.Mutex
	over          bool
	payload, into []byte
}

func (c *call) cost() int64 { return requestCost + c.dataBytes() }

func (c *call) dataBytes() int64 {
	if c.Verb == wire.Read || c.Verb == wire.Write {
		return c.Length
	}
	return 0
}

func (c *call) writeBytes() int64 {
	if c.Verb == wire.Write {
		return c.Length
	}
	return 0
}

// Borrow implements wire.Loan.
func (c *call) Borrow() ([]byte, bool) {
	if c.mu.Lock(); c.over {
		c.mu.Unlock()
		return nil, false
	}
	return c.payload, true
}

// Return implements wire.Loan.
func (c *call) Return() { c.mu.Unlock() }

func (c *call) cancel() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.over = true
}

// answer takes in a Reply or Failed frame. Only the first for a call counts.
func (c *call) answer(f *wire.Frame, stream bool) (done driver.Completion, first bool, violation error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.over {
		return done, false, nil
	}
	done.Tag = c.tag
	switch {
	case f.Type == wire.Failed:
		if done.Err = wire.DecodeError(f); errors.Is(done.Err, driver.ErrProtocol) && c.Verb != wire.Goodbye {
			violation = done.Err
		}
	case f.Length > 0 && (!stream || c.Verb != wire.Read || f.Length > c.Length):
		violation = wire.Violation("a reply is short")
	case c.Verb == wire.Open:
		var info driver.Info
		info, violation = wire.DecodeInfo(f)
		done.Event, done.Info = driver.Connected, &info
	case c.Verb == wire.Allocation, c.Verb == wire.Dirty:
		done.Extents, violation = wire.DecodeExtents(f, c.Length)
	case c.Verb.Looks(), c.Verb == wire.Goodbye:
		done.Stamp, done.Sight, violation = wire.DecodeLook(f, c.Verb)
	default:
		done.Short, violation = f.Length, f.Into(c.into[:int64(len(c.into))-f.Length])
	}
	c.over = violation == nil
	return done, c.over, violation
}
