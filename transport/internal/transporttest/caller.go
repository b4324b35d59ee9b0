package transporttest

import (
	"bytes"
	"testing"
	"time"

	"nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
)

// Caller plays the engine's caller, and holds it to the contract as it goes.
type Caller struct {
	transport.Engine
	t           *testing.T
	lastTag     uint64
	Outstanding map[uint64]transport.Side
	Events      []transport.Completion
}

func Drive(t *testing.T, config transport.Config) *Caller {
	t.Helper()
	config.BufferBytes = max(config.BufferBytes, 8*MiB)
	// On a busy machine, even loopback can look far enough away for several.
	config.Connections = max(config.Connections, 1)
	e, err := transport.New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := e.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
	})
	return &Caller{Engine: e, t: t, Outstanding: map[uint64]transport.Side{}}
}

// DriveBoth returns a Caller with the same endpoint on either side.
func DriveBoth(t *testing.T, engine string, words ...string) *Caller {
	t.Helper()
	return Drive(t, transport.Config{Engine: engine, Endpoints: [2]transport.Endpoint{At(words...), At(words...)}})
}

// Driver returns the driver that moves a side's data.
func (d *Caller) Driver(side transport.Side) driver.Driver {
	live := d.Engine.(interface {
		Live(transport.Side) driver.Driver
	}).Live(side)
	if wrapper, ok := live.(interface{ Unwrap() driver.Driver }); ok {
		return wrapper.Unwrap()
	}
	return live
}

func (d *Caller) Submit(ops ...transport.Op) {
	for i := range ops {
		op := &ops[i]
		if op.Kind < transport.Connect || op.Kind == transport.Stat || op.Kind == transport.Record {
			d.lastTag++
			op.Tag, op.Length = d.lastTag, max(op.Length, int64(len(op.Buf)))
			d.Outstanding[op.Tag] = op.Side
		}
	}
	d.Engine.Submit(ops)
}

func (d *Caller) Turn(timeout time.Duration) {
	d.t.Helper()
	for _, c := range d.Wait(nil, timeout) {
		if side, ok := d.Outstanding[c.Tag]; c.Event <= transport.Sent && (!ok || side != c.Side) {
			d.t.Fatalf("%+v is for no outstanding op", c)
		}
		for tag, side := range d.Outstanding {
			if c.Event == transport.Done && tag == c.Tag || c.Event == transport.Lost && side == c.Side {
				delete(d.Outstanding, tag)
			}
		}
		if c.Event != transport.Sent {
			c.Extents = append([]transport.Extent(nil), c.Extents...)
			d.Events = append(d.Events, c)
		}
	}
}

func (d *Caller) Until(what string, condition func() bool) {
	d.t.Helper()
	for deadline := time.Now().Add(Limit); !condition(); d.Turn(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("never: %s", what)
		}
	}
}

func (d *Caller) Next(event transport.Event) transport.Completion {
	d.t.Helper()
	d.Until("a completion", func() bool { return len(d.Events) > 0 })
	c := d.Events[0]
	d.Events = d.Events[1:]
	if c.Event != event {
		d.t.Fatalf("got event %d (%v), want %d", c.Event, c.Err, event)
	}
	return c
}

func (d *Caller) Connect(side transport.Side) transport.Info {
	d.t.Helper()
	d.Submit(transport.Op{Kind: transport.Connect, Side: side})
	return *d.Next(transport.Connected).Info
}

// Lose submits an op that must end in Lost, and returns the cause.
func (d *Caller) Lose(kind transport.Kind, side transport.Side) error {
	d.t.Helper()
	d.Submit(transport.Op{Kind: kind, Side: side})
	return d.Next(transport.Lost).Err
}

func (d *Caller) Try(op transport.Op) transport.Completion {
	d.t.Helper()
	d.Submit(op)
	return d.Next(transport.Done)
}

// Do runs ops at once, and wants them all to succeed.
func (d *Caller) Do(ops ...transport.Op) {
	d.t.Helper()
	d.Submit(ops...)
	for range ops {
		if c := d.Next(transport.Done); c.Err != nil {
			d.t.Fatalf("op %d: %v", c.Tag, c.Err)
		}
	}
}

func (d *Caller) Read(side transport.Side, offset, length int64) []byte {
	d.t.Helper()
	buf := bytes.Repeat([]byte{0xee}, int(length))
	d.Do(transport.Op{Kind: transport.Read, Side: side, Offset: offset, Buf: buf})
	return buf
}

// Survey asks about a range until it has the whole answer, and merges it.
func (d *Caller) Survey(kind transport.Kind, side transport.Side, offset, length int64) []transport.Extent {
	d.t.Helper()
	var all []transport.Extent
	for left := length; left > 0; {
		c := d.Try(transport.Op{Kind: kind, Side: side, Offset: offset + length - left, Length: left})
		if c.Err != nil || len(c.Extents) == 0 {
			d.t.Fatalf("extents %v, error %v", c.Extents, c.Err)
		}
		for i, e := range c.Extents {
			if e.Length <= 0 || e.Length > left || i > 0 && e.Empty == c.Extents[i-1].Empty {
				d.t.Fatalf("bad extents %v", c.Extents)
			}
			if left -= e.Length; len(all) > 0 && all[len(all)-1].Empty == e.Empty {
				all[len(all)-1].Length += e.Length
			} else {
				all = append(all, e)
			}
		}
	}
	return all
}

func WriteOp(offset int64, data []byte) transport.Op {
	return transport.Op{Kind: transport.Write, Side: transport.Destination, Offset: offset, Buf: data}
}

var FlushOp = transport.Op{Kind: transport.Flush, Side: transport.Destination}
