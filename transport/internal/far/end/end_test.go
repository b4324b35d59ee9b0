package end

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// disk notes what happens to it, and fails its first flush.
type disk struct {
	mu      sync.Mutex
	history []string
	// closing, if set, holds a Close up.
	closing chan struct{}
	// zeroing holds a Zero up until it is closed.
	zeroing chan struct{}
}

func (d *disk) note(what string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.history = append(d.history, what)
}

func (d *disk) seen() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.history)
}

func (d *disk) want(t *testing.T, history ...string) {
	t.Helper()
	if got := d.seen(); !slices.Equal(got, history) {
		t.Errorf("the disk has seen %q, want %q", got, history)
	}
}

type opened struct {
	driver.Local
	*disk
	gen *driver.Generation
}

func (o opened) Start(op driver.Op) {
	c := driver.Completion{Tag: op.Tag}
	switch op.Kind {
	case driver.Write:
		o.note(string(op.Buf))
	case driver.Flush:
		if !slices.Contains(o.seen(), "flush") {
			c.Err = syscall.EIO
		}
		o.note("flush")
	case driver.Read:
		clear(op.Buf)
	case driver.Zero:
		o.gen.Spawn(func() { <-o.zeroing }, func() { o.gen.Report(c) })
		return
	default:
		c.Err = driver.ErrUnsupported
	}
	o.gen.Report(c)
}

func (opened) Push() bool     { return false }
func (opened) Interrupt(bool) {}

func (o opened) Close(cause error) error {
	if o.closing != nil {
		o.closing <- struct{}{}
		<-o.closing
	}
	o.note("close")
	return cause
}

// peer is one path of a near end that a test plays.
type peer struct {
	t *testing.T
	net.Conn
	life string
	// stop ends the process behind it, and done is closed once that has ended.
	stop chan<- os.Signal
	done <-chan struct{}
}

func (d *disk) dial(t *testing.T, g wire.Greeting) *peer {
	near, far := net.Pipe()
	stop, done := make(chan os.Signal, 1), make(chan struct{})
	go func() {
		defer close(done)
		_ = Run(far, Config{Stop: stop, Opener: func(*wire.Opening) (driver.Opener, error) {
			return func(g *driver.Generation) (driver.Driver, driver.Info, error) {
				d.note("open")
				return opened{disk: d, gen: g}, driver.LocalInfo(driver.File, 1<<30), nil
			}, nil
		}})
	}()
	t.Cleanup(func() {
		near.Close()
		close(stop)
		<-done
	})
	_ = near.SetDeadline(time.Now().Add(time.Minute))
	p := &peer{t: t, Conn: near, stop: stop, done: done}
	g.Version, g.Grace = wire.Version, time.Hour
	p.check(wire.WriteFrame(near, wire.Header{Type: wire.Hello}, wire.Encode(g)))
	return p
}

func (p *peer) check(err error) {
	if p.t.Helper(); err != nil {
		p.t.Fatal(err)
	}
}

func (p *peer) welcomed() *peer {
	terms, err := wire.Expect[wire.Terms](p, wire.Welcome)
	p.check(err)
	p.life = terms.Life
	return p
}

func (p *peer) send(verb wire.Verb, id, floor uint64, payload string) {
	h := wire.Header{Type: wire.Request, Verb: verb, ID: id, Floor: floor, Length: int64(len(payload))}
	p.check(wire.WriteFrame(p, h, []byte(payload)))
}

// answer returns the error with which a request is answered.
func (p *peer) answer(id uint64) error {
	for {
		f, err := wire.ReadFrame(p)
		if p.check(err); f.ID == id && f.Type == wire.Reply {
			return nil
		} else if f.ID == id && f.Type == wire.Failed {
			return wire.DecodeError(f)
		}
	}
}

func (p *peer) ask(verb wire.Verb, id, floor uint64, payload string) error {
	p.send(verb, id, floor, payload)
	return p.answer(id)
}

const opening = `{"Engine":"portable"}`

// twoPaths returns two to a far end whose endpoint request 1 has opened.
func twoPaths(t *testing.T) (d *disk, a, b *peer) {
	d = &disk{zeroing: make(chan struct{})}
	a = d.dial(t, wire.Greeting{}).welcomed()
	a.check(a.ask(wire.Open, 1, 1, opening))
	return d, a, d.dial(t, wire.Greeting{Join: a.life}).welcomed()
}

func TestARequestThatComesAgainGetsItsFirstAnswer(t *testing.T) {
	d, a, b := twoPaths(t)
	for _, p := range []*peer{a, b} {
		p.check(p.ask(wire.Write, 2, 2, "once"))
		if err := p.ask(wire.Flush, 3, 2, ""); !errors.Is(err, syscall.EIO) {
			t.Errorf("a failed flush is answered with %v", err)
		}
	}
	d.want(t, "open", "once", "flush")
}

func TestAnAnswerGoesToEveryPathThatHasAsked(t *testing.T) {
	d, fresh, old := twoPaths(t)
	for i, p := range []*peer{fresh, old} {
		p.send(wire.Zero, 2, 2, "")
		p.check(p.ask(wire.Read, uint64(3+i), 2, ""))
	}
	close(d.zeroing)
	fresh.check(fresh.answer(2))
	old.check(old.answer(2))
}

func TestALoginThatNobodyReadsEndsWithTheFarEnd(t *testing.T) {
	t.Parallel()
	_, first, later := twoPaths(t)
	later.send(wire.Flush, 2, 2, "")
	_, err := later.Read(make([]byte, 1)) // the rest of this frame is never taken
	later.check(err)
	first.stop <- os.Interrupt
	select {
	case <-later.done:
	case <-time.After(time.Minute):
		t.Error("it is still there")
	}
}

func TestTheAddressOfASocketIsNotEnoughToEnter(t *testing.T) {
	d, claim := new(disk), rand.Text()
	p := d.dial(t, wire.Greeting{Claims: []string{claim}}).welcomed()
	p.check(p.ask(wire.Open, 1, 1, opening))
	for _, way := range []door{{"job", claim}, {"life", p.life}} {
		conn, err := net.DialUnix("unix", nil, way.address())
		p.check(err)
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		p.check(way.say(conn, "address"))
		if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("at the socket of the %s, a stranger got %d bytes and %v", way.kind, n, err)
		}
	}
	p.check(p.ask(wire.Read, 2, 2, ""))
	d.want(t, "open")
}

func TestALoginIsNotPassedToWhoeverHasTakenTheAddress(t *testing.T) {
	way := door{"life", rand.Text()}
	l, err := net.ListenUnix("unix", way.address())
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() {
		if conn, err := l.Accept(); err == nil {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}
	}()
	if new(disk).dial(t, wire.Greeting{Join: way.name}).welcomed().life != "" {
		t.Error("an echo has passed for the far end")
	}
}

func TestAWriteThatWasHeldUpOnAnOldPathNeverLands(t *testing.T) {
	d, old, fresh := twoPaths(t)
	fresh.check(fresh.ask(wire.Write, 2, 2, "older"))
	fresh.check(fresh.ask(wire.Write, 3, 3, "newer"))
	old.send(wire.Write, 2, 2, "older")
	old.check(old.ask(wire.Read, 4, 2, ""))

	fresh.check(fresh.ask(wire.Open, 6, 6, opening))
	old.send(wire.Write, 5, 5, "of the last generation")
	old.check(old.ask(wire.Read, 7, 5, ""))
	d.want(t, "open", "older", "newer", "close", "open")
}

func TestANewFarEndWaitsUntilTheJobsLastHasClosedTheDisk(t *testing.T) {
	d, job := &disk{closing: make(chan struct{})}, wire.Greeting{Claims: []string{rand.Text()}}
	first := d.dial(t, job).welcomed()
	first.check(first.ask(wire.Open, 1, 1, opening))
	d.dial(t, wire.Greeting{Claims: []string{rand.Text()}}).welcomed() // another job's takes nothing
	first.check(first.ask(wire.Read, 2, 2, ""))

	second := d.dial(t, job)
	select {
	case <-d.closing:
	case <-time.After(time.Minute):
		close(d.closing)
		t.Fatal("the first far end has not been told to leave")
	}
	_ = second.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
	if _, err := second.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the second has begun meanwhile: %v", err)
	}
	_ = second.SetReadDeadline(time.Now().Add(time.Minute))
	d.closing <- struct{}{}
	second.welcomed()
	d.want(t, "open", "close")
	if life := d.dial(t, wire.Greeting{Join: first.life}).welcomed().life; life != "" {
		t.Error("the first can still be joined")
	}
}

func TestADamagedWriteIsNotStored(t *testing.T) {
	d, a, _ := twoPaths(t)
	var frame bytes.Buffer
	a.check(wire.WriteFrame(&frame, wire.Header{Type: wire.Request, Verb: wire.Write, ID: 2, Floor: 2, Length: 4}, []byte("data")))
	_, err := a.Write(bytes.Replace(frame.Bytes(), []byte("data"), []byte("dada"), 1))
	if a.check(err); !errors.Is(a.answer(0), driver.ErrProtocol) || slices.Contains(d.seen(), "dada") {
		t.Errorf("the disk has seen %q", d.seen())
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(uint8(wire.Write), uint64(2), uint64(1), int64(4), uint32(0), []byte("data"))
	f.Add(uint8(wire.Sum), uint64(2), uint64(2), int64(4096), uint32(512), []byte{})
	f.Add(uint8(wire.Open), uint64(1), uint64(1), int64(0), uint32(0), []byte(opening))
	f.Fuzz(func(t *testing.T, verb uint8, id, floor uint64, length int64, unit uint32, payload []byte) {
		var encoded bytes.Buffer
		_ = wire.WriteFrame(&encoded, wire.Header{Type: wire.Request, Verb: wire.Verb(verb), ID: id, Floor: floor, Length: length, Unit: unit}, payload)
		frame, err := wire.ReadFrame(&encoded)
		if err != nil {
			return
		}
		r, err := decodeRequest(frame)
		if err != nil {
			return
		}
		buffered := r.Verb == wire.Read || r.Verb == wire.Sum || r.Verb == wire.Write
		if r.ID-r.Floor >= wire.MaxAhead || buffered && r.Length > wire.MaxPayload || r.Verb == wire.Sum && r.Unit < wire.MinUnit ||
			r.Verb == wire.Write && int64(len(r.buffer)) != r.Length {
			t.Errorf("%+v passes", r.Header)
		}
	})
}
