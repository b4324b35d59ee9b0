package transport

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

const (
	mib = 1 << 20
	// limit is how long anything may take before it counts as hung.
	limit = time.Minute
)

func TestMain(m *testing.M) {
	if role := os.Getenv(childRole); role != "" {
		runChild(role)
	}
	// The race detector otherwise sleeps for a second in every child that exits.
	_ = os.Setenv("GORACE", "atexit_sleep_ms=0")
	goleak.VerifyTestMain(m)
}

func eachEngine(t *testing.T, test func(t *testing.T, engine string)) {
	t.Helper()
	for _, engine := range []string{engineRing, enginePortable} {
		t.Run(engine, func(t *testing.T) { test(t, engine) })
	}
}

// bothEngines is eachEngine for a test that can run beside others.
func bothEngines(t *testing.T, test func(t *testing.T, engine string)) {
	t.Helper()
	t.Parallel()
	eachEngine(t, func(t *testing.T, engine string) {
		t.Parallel()
		test(t, engine)
	})
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// check is for the test's own preparations, which have no reason to fail.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func at(words ...string) Endpoint { return must(ParseEndpoint(words)) }

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	must(rand.NewChaCha8([32]byte{seed}).Read(b))
	return b
}

func fileWith(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "disk")
	check(os.WriteFile(path, data, 0o600))
	return path
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(limit); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never: %s", what)
		}
	}
}

func wantError(t *testing.T, err, mark error, words string) {
	t.Helper()
	if err == nil || mark != nil && !errors.Is(err, mark) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got the error %v, want %v with %q", err, mark, words)
	}
}

func wantBytes(t *testing.T, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		i := 0
		for i < min(len(got), len(want)) && got[i] == want[i] {
			i++
		}
		t.Fatalf("%d bytes differ from the %d wanted, first at %d", len(got), len(want), i)
	}
}

// driver plays the engine's caller, and holds it to the contract as it goes.
type driver struct {
	Engine
	t           *testing.T
	lastTag     uint64
	outstanding map[uint64]Side
	events      []Completion
}

func drive(t *testing.T, config Config) *driver {
	t.Helper()
	config.BufferBytes = max(config.BufferBytes, 8*mib)
	// On a busy machine, even loopback can look far enough away for several.
	config.Connections = max(config.Connections, 1)
	e, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := e.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
	})
	return &driver{Engine: e, t: t, outstanding: map[uint64]Side{}}
}

// driveBoth returns a driver with the same endpoint on either side.
func driveBoth(t *testing.T, engine string, words ...string) *driver {
	t.Helper()
	return drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{at(words...), at(words...)}})
}

func (d *driver) submit(ops ...Op) {
	for i := range ops {
		op := &ops[i]
		if op.Kind < Connect || op.Kind == Stat {
			d.lastTag++
			op.Tag, op.Length = d.lastTag, max(op.Length, int64(len(op.Buf)))
			d.outstanding[op.Tag] = op.Side
		}
	}
	d.Submit(ops)
}

func (d *driver) turn(timeout time.Duration) {
	d.t.Helper()
	for _, c := range d.Wait(nil, timeout) {
		if side, ok := d.outstanding[c.Tag]; c.Event <= Sent && (!ok || side != c.Side) {
			d.t.Fatalf("%+v is for no outstanding op", c)
		}
		for tag, side := range d.outstanding {
			if c.Event == Done && tag == c.Tag || c.Event == Lost && side == c.Side {
				delete(d.outstanding, tag)
			}
		}
		if c.Event != Sent {
			c.Extents = append([]Extent(nil), c.Extents...)
			d.events = append(d.events, c)
		}
	}
}

func (d *driver) until(what string, condition func() bool) {
	d.t.Helper()
	for deadline := time.Now().Add(limit); !condition(); d.turn(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("never: %s", what)
		}
	}
}

func (d *driver) next(event Event) Completion {
	d.t.Helper()
	d.until("a completion", func() bool { return len(d.events) > 0 })
	c := d.events[0]
	d.events = d.events[1:]
	if c.Event != event {
		d.t.Fatalf("got event %d (%v), want %d", c.Event, c.Err, event)
	}
	return c
}

func (d *driver) connect(side Side) Info {
	d.t.Helper()
	d.submit(Op{Kind: Connect, Side: side})
	return *d.next(Connected).Info
}

// lose submits an op that must end in Lost, and returns the cause.
func (d *driver) lose(kind Kind, side Side) error {
	d.t.Helper()
	d.submit(Op{Kind: kind, Side: side})
	return d.next(Lost).Err
}

func (d *driver) try(op Op) Completion {
	d.t.Helper()
	d.submit(op)
	return d.next(Done)
}

// do runs ops at once, and wants them all to succeed.
func (d *driver) do(ops ...Op) {
	d.t.Helper()
	d.submit(ops...)
	for range ops {
		if c := d.next(Done); c.Err != nil {
			d.t.Fatalf("op %d: %v", c.Tag, c.Err)
		}
	}
}

func (d *driver) read(side Side, offset, length int64) []byte {
	d.t.Helper()
	buf := bytes.Repeat([]byte{0xee}, int(length))
	d.do(Op{Kind: Read, Side: side, Offset: offset, Buf: buf})
	return buf
}

// survey asks about a range until it has the whole answer, and merges it.
func (d *driver) survey(kind Kind, side Side, offset, length int64) []Extent {
	d.t.Helper()
	var all extentList
	for all.reset(length); all.left > 0; {
		c := d.try(Op{Kind: kind, Side: side, Offset: offset + length - all.left, Length: all.left})
		if c.Err != nil || len(c.Extents) == 0 {
			d.t.Fatalf("extents %v, error %v", c.Extents, c.Err)
		}
		for i, e := range c.Extents {
			if e.Length <= 0 || e.Length > all.left || i > 0 && e.Empty == c.Extents[i-1].Empty {
				d.t.Fatalf("bad extents %v", c.Extents)
			}
			all.add(e.Length, e.Empty)
		}
	}
	return all.list
}

func write(offset int64, data []byte) Op {
	return Op{Kind: Write, Side: Destination, Offset: offset, Buf: data}
}

var flushOp = Op{Kind: Flush, Side: Destination}
