package far

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/direct"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/pace"
)

// greetTimeout covers a far end that takes over from another.
const greetTimeout = time.Minute

// session is the life of one far end, as seen from here.
type session struct {
	notices atomic.Int64

	remote    *Remote
	terms     wire.Terms
	target    *direct.Target // nil if there are no direct connections
	roundTrip time.Duration
	packer    *wire.Packer
	pacer     *pace.Pacer
	// ctx ends with the session, and workers are its goroutines.
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu    sync.Mutex
	cause error  // why it has ended
	box   *inbox // of the latest turn
	// opened is the ID of the latest turn, and farQuiet its endpoint's silence.
	opened   uint64
	farQuiet time.Duration
	farPace  pace.State

	// A call waits, gets an ID and a path, and is answered. If its path dies it is an orphan.
	waiting, orphans driver.Queue[*call]
	calls            map[uint64]*call
	floor, nextID    uint64
	writeBytes       int64
	stream           bool // the endpoint is one, so calls take turns

	paths
}

// greet exchanges the first two frames of a login, which it closes if that fails.
func greet(ctx context.Context, stream io.ReadWriteCloser, greeting wire.Greeting) (terms wire.Terms, err error) {
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	detach := context.AfterFunc(ctx, func() { _ = stream.Close() })
	greeting.Version = wire.Version
	_ = wire.WriteFrame(stream, wire.Header{Type: wire.Hello}, wire.Encode(greeting)) // the read has the better reason
	if terms, err = wire.Expect[wire.Terms](stream, wire.Welcome); !detach() {
		err = ctx.Err()
	}
	if err != nil {
		_ = stream.Close()
	}
	return terms, err
}

func startSession(ctx context.Context, r *Remote, pacer *pace.Pacer) (*session, error) {
	greeting := wire.Greeting{Claims: r.Claims, Grace: r.grace(), Compress: r.Compress}
	key, err := direct.NewKey()
	if err != nil {
		return nil, err
	}
	if r.Direct {
		greeting.Key, greeting.Knock = key.Public, direct.NewKnock()
		greeting.FirstPort, greeting.LastPort, greeting.Congestion = r.FirstPort, r.LastPort, r.Congestion
	}
	stream, err := r.Login(ctx, ssh.Start)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	terms, err := greet(ctx, stream, greeting)
	if err != nil {
		return nil, fmt.Errorf("the far end on %s has not started: %w", r.Host, err)
	}
	s := &session{
		remote: r, terms: terms, roundTrip: max(time.Since(began)-max(terms.Took, 0), time.Microsecond), packer: wire.NewPacker(r.Compress),
		pacer: pacer, box: newInbox(), calls: map[uint64]*call{}, floor: 1, nextID: 1,
	}
	// A zone names an interface of the far host, and may be any text.
	if address, err := netip.ParseAddrPort(terms.Address); r.Direct && err == nil && address.Addr().Zone() == "" {
		s.target = &direct.Target{Address: terms.Address, Aliases: dialled(stream), Knock: greeting.Knock, PeerKey: terms.Key, Key: key, Congestion: r.Congestion}
	} else if r.Direct && r.FirstPort != 0 {
		r.Notice(fmt.Sprintf("the far end on %s cannot listen for direct connections (%s), so all data goes through ssh", r.Host, wire.Text(terms.NoDirect)))
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.startPaths(stream)
	return s, nil
}

// end is the first step of close. It needs the lock.
func (s *session) end(cause error) {
	if s.cause == nil {
		s.cause = cause
		s.cancel()
		s.box.put(driver.Completion{Event: driver.Lost, Err: cause})
	}
}

func (s *session) ended() bool { return s.ctx.Err() != nil }

// close returns once its paths are closed, and their processes have ended.
func (s *session) close() {
	s.cancel()
	s.workers.Wait()
}

// turn sends an Open, Drop or Goodbye in place of all calls so far, whose buffers
// are free on return. The far end carries out none of those after this one.
func (s *session) turn(verb wire.Verb, payload []byte) *inbox {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.calls {
		c.cancel()
	}
	clear(s.calls)
	for _, p := range s.all {
		p.load = 0
	}
	s.waiting, s.orphans, s.floor, s.writeBytes = driver.Queue[*call]{}, driver.Queue[*call]{}, s.nextID, 0
	if s.box, s.opened, s.farQuiet = newInbox(), s.nextID, 0; s.cause != nil {
		s.box.put(driver.Completion{Event: driver.Lost, Err: s.cause})
	}
	s.waiting.Push(&call{Header: wire.Header{Verb: verb}, payload: payload, box: s.box})
	s.dispatch()
	return s.box
}

// takeTurns sends one call at a time from now on, so that they arrive in order.
func (s *session) takeTurns() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stream = true
}

func (s *session) submit(c *call) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting.Push(c)
	s.dispatch()
}

// dispatch sends what the protocol's limits and the paths allow. It needs the lock.
func (s *session) dispatch() {
	for s.waiting.Len() > 0 {
		c := s.waiting.All()[0]
		if s.nextID-s.floor == wire.MaxAhead || s.writeBytes+c.writeBytes() > wire.MaxWriteBytes || s.stream && len(s.calls) > 0 {
			break
		}
		c.Type, c.ID = wire.Request, s.nextID
		s.calls[c.ID], s.nextID, s.writeBytes = c, c.ID+1, s.writeBytes+c.writeBytes()
		s.orphans.Push(s.waiting.Pop())
	}
	for s.orphans.Len() > 0 {
		p := s.choose()
		if p == nil {
			return
		}
		if c := s.orphans.Pop(); s.calls[c.ID] == c {
			header := c.Header
			header.Floor, c.path, c.sentAt, p.load = s.floor, p, time.Now(), p.load+c.cost()
			if c.payload == nil {
				p.Send(header, nil)
			} else {
				p.Send(header, c)
			}
		}
	}
}

// maxNotices bounds the lines that one far end can have printed.
const maxNotices = 64

// handle takes in a frame from any path. Its error ends the session.
func (s *session) handle(f *wire.Frame) error {
	defer f.Discard()
	s.mu.Lock()
	c, box, opened, next, stream := s.calls[f.ID], s.box, s.opened, s.nextID, s.stream
	if s.farQuiet = 0; f.Type == wire.Pulse {
		s.farQuiet, s.farPace = f.Condition()
	}
	s.mu.Unlock()
	switch {
	case f.Type == wire.Pulse:
	case f.Type == wire.Notice:
		line, err := wire.Decode[string](f)
		if err == nil && s.notices.Add(1) <= maxNotices {
			s.remote.Notice("on " + s.remote.Host + ": " + wire.Text(line))
		}
		return err
	case f.Type == wire.Failed && f.ID == 0:
		return driver.Mark(wire.DecodeError(f), driver.ErrProtocol)
	case f.Type != wire.Reply && f.Type != wire.Failed && f.Type != wire.Lost, f.ID >= next:
		return wire.Violation("a frame answers nothing that was asked")
	case f.Type == wire.Lost && f.ID == opened:
		box.put(driver.Completion{Event: driver.Lost, Err: s.remote.placed(wire.DecodeError(f))})
	case f.Type != wire.Lost && c != nil:
		done, first, err := c.answer(f, stream)
		if first {
			s.finish(c)
			c.box.put(done)
		}
		return err
	}
	return nil
}

func (s *session) finish(c *call) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.calls[c.ID] != c {
		return // a turn has come between
	}
	delete(s.calls, c.ID)
	if s.writeBytes -= c.writeBytes(); c.path != nil {
		c.path.load -= c.cost()
		c.path.served += float64(c.cost())
	}
	for s.floor < s.nextID && s.calls[s.floor] == nil {
		s.floor++
	}
	s.dispatch()
}
