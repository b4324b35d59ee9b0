package far

import (
	"errors"
	"slices"
	"sync"
	"syscall"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/pace"
	"nbdcpy/transport/internal/tenure"
)

// generation is the driver: one opening of the endpoint by one far end.
type generation struct {
	gen       *driver.Generation
	remote    *Remote
	session   *session
	box       *inbox
	listening bool
	owed      int
	locking   map[uint64]wire.Header // the Lock requests that are owed, by tag
}

var verbs = func() map[driver.Kind]wire.Verb {
	verbs := map[driver.Kind]wire.Verb{}
	for verb, kind := range wire.Kinds {
		verbs[kind] = verb
	}
	return verbs
}()

func (d *generation) Start(op driver.Op) {
	c := &call{Header: wire.Header{Verb: verbs[op.Kind], Flags: op.Flags & wire.Flags, Offset: op.Offset, Length: op.Length}, tag: op.Tag, box: d.box}
	var err error
	switch op.Kind {
	case driver.Spread:
		d.session.spread(int(min(max(op.Length, 1), wire.MaxPaths)))
		return
	case driver.Write:
		c.payload, c.Length = op.Buf, int64(len(op.Buf))
	case driver.Read:
		c.into, c.Length = op.Buf, int64(len(op.Buf))
	case driver.Sum:
		c.into, c.Unit = op.Buf, uint32(min(max(op.From, wire.MinUnit), wire.MaxPayload))
		if unit := int64(c.Unit); op.From < min(op.Length, unit) || int64(len(op.Buf)) != (op.Length+unit-1)/unit*wire.SumBytes {
			err = driver.Markf(syscall.EINVAL, "the checksums of %d bytes in units of %d do not fill %d", op.Length, op.From, len(op.Buf))
		}
	case driver.Record:
		if err = tenure.Check(op.Tenure); err == nil {
			c.payload = tenure.Marshal(*op.Tenure)
		}
	default:
	}
	switch {
	case c.Verb == 0:
		err = driver.ErrUnsupported
	case c.Offset < 0 || c.Length < 0 || c.Offset+c.Length < 0, c.Length > wire.MaxPayload && op.Buf != nil:
		err = driver.Markf(syscall.EINVAL, "a far end cannot be asked for %d bytes at offset %d", c.Length, c.Offset)
	}
	if err != nil {
		d.gen.Report(driver.Completion{Tag: op.Tag, Err: err})
		return
	}
	if d.owed++; op.Kind == driver.Lock {
		d.locking[op.Tag] = c.Header
	}
	d.session.submit(c)
}

// Push keeps one call waiting for completions.
func (d *generation) Push() bool {
	if !d.listening {
		d.listening = true
		d.gen.Spawn(func() {
			select {
			case <-d.box.bell:
			case <-d.gen.Ctx.Done():
			}
		}, d.collect)
	}
	return d.owed > 0
}

func (d *generation) collect() {
	d.listening = false
	for c, ok := d.box.pop(); ok; c, ok = d.box.pop() {
		if c.Event == driver.Lost {
			d.gen.End(c.Err)
			return
		}
		if lock, ok := d.locking[c.Tag]; ok && c.Err == nil && !slices.Contains(d.remote.locks, lock) {
			d.remote.locks = append(d.remote.locks, lock)
		}
		delete(d.locking, c.Tag)
		d.owed--
		d.gen.Report(c)
	}
	if d.box.takeNews() {
		d.gen.Loop.Wake()
	}
}

func (d *generation) Health() driver.Health {
	h := d.session.health()
	if d.owed == 0 && h.Broken == nil {
		h.Quiet = 0
	}
	return h
}

// FarPace is that at which the far end sends.
func (d *generation) FarPace() pace.State {
	d.session.mu.Lock()
	defer d.session.mu.Unlock()
	return d.session.farPace
}

func (*generation) Linger(error) bool { return false }
func (*generation) Interrupt(bool)    {}

// Close takes the ops' buffers back from the session, by either turn.
func (d *generation) Close(cause error) error {
	if !errors.Is(cause, driver.ErrReleased) {
		d.session.turn(wire.Drop, nil)
		return cause
	}
	var err error
	if d.gen.Parting, err = d.remote.leave(); err != nil {
		d.gen.Side.Unclean = err
		return driver.Mark(err, cause)
	}
	return cause
}

// inbox carries completions from the paths' goroutines to the one that waits for them.
type inbox struct {
	bell chan struct{}

	mu    sync.Mutex
	items driver.Queue[driver.Completion]
	news  bool // the health has changed
	lost  bool // Lost is the last item, however often it is told
}

func newInbox() *inbox { return &inbox{bell: make(chan struct{}, 1)} }

func (b *inbox) change(apply func()) {
	b.mu.Lock()
	apply()
	b.mu.Unlock()
	ring(b.bell)
}

func ring(bell chan<- struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

func (b *inbox) put(c driver.Completion) {
	b.change(func() {
		if !b.lost {
			b.items.Push(c)
			b.lost = c.Event == driver.Lost
		}
	})
}

func (b *inbox) putNews() { b.change(func() { b.news = true }) }

func (b *inbox) pop() (c driver.Completion, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.items.Len() == 0 {
		return c, false
	}
	if c = b.items.Pop(); b.items.Len() > 0 {
		ring(b.bell)
	}
	return c, true
}

func (b *inbox) takeNews() (news bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	news, b.news = b.news, false
	return news
}
