package export_test

import (
	"bytes"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/nbd"
	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

const (
	diskBytes = MiB
	pageBytes = 4096
	// The caller's requests are longer than a page, which tells them from probes.
	blockBytes = 4 * pageBytes
)

// disk is a scripted server's disk.
type disk struct {
	mu   sync.Mutex
	data []byte
	// private keeps a connection's writes from the others until it flushes.
	private bool
	// onProbe, if set, gives the errno for a probe, or false to hang up.
	onProbe func(Peer) (errno uint32, goOn bool)

	probes, requests, goodbyes, left atomic.Int64
}

func diskWith(data []byte) *disk { return &disk{data: slices.Clone(data)} }

func (k *disk) clone() *disk {
	k.mu.Lock()
	defer k.mu.Unlock()
	return diskWith(k.data)
}

func (k *disk) serve(p Peer) {
	defer k.left.Add(1)
	p.Greet(diskBytes)
	unflushed := map[int64][]byte{}
	for {
		r, err := p.Request()
		if err != nil {
			return
		}
		if r.Command == nbd.CmdDisconnect {
			k.goodbyes.Add(1)
			return
		}
		if r.Command != nbd.CmdRead || r.Length > pageBytes {
			k.requests.Add(1)
		} else if k.probes.Add(1); k.onProbe != nil {
			if errno, goOn := k.onProbe(p); !goOn {
				return
			} else if errno != 0 {
				p.Reply(r.Cookie, errno)
				continue
			}
		}
		if r.Command == nbd.CmdWrite {
			unflushed[r.Offset] = make([]byte, r.Length)
			_, _ = io.ReadFull(p, unflushed[r.Offset])
			time.Sleep(time.Millisecond) // spares tests the trials whose first read comes too late
		}
		p.Say(append(ReplyHeader(r.Cookie, 0), k.apply(r, unflushed)...))
	}
}

func (k *disk) apply(r nbd.Request, unflushed map[int64][]byte) []byte {
	k.mu.Lock()
	defer k.mu.Unlock()
	view, lasting := k.data, !k.private || r.Command == nbd.CmdFlush
	if !lasting {
		view = slices.Clone(view)
	}
	for offset, data := range unflushed {
		copy(view[offset:], data)
	}
	if lasting {
		clear(unflushed)
	}
	if r.Command != nbd.CmdRead {
		return nil
	}
	return slices.Clone(view[r.Offset:][:r.Length])
}

// balancer is an address whose connections go to its disks in turn.
type balancer struct {
	uri   string
	mu    sync.Mutex
	disks []*disk
	turn  int
}

func balance(t *testing.T, delay time.Duration, disks ...*disk) *balancer {
	b := &balancer{disks: disks}
	b.uri = Scripted(t, "127.0.0.1", func(p Peer) {
		b.mu.Lock()
		k := b.disks[b.turn%len(b.disks)]
		b.turn++
		b.mu.Unlock()
		p.Conn = delayed{p.Conn, delay}
		k.serve(p)
	})
	return b
}

func (b *balancer) swap(disks ...*disk) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.disks, b.turn = disks, 0
}

// distant is a delay that makes a server count as far away.
const distant = 3 * time.Millisecond

type delayed struct {
	net.Conn
	delay time.Duration
}

func (d delayed) Write(b []byte) (int, error) {
	time.Sleep(d.delay)
	return d.Conn.Write(b)
}

// worker is a caller that knows what its side's disk must hold.
type worker struct {
	*Caller
	t     *testing.T
	side  Side
	model []byte
	next  int64
}

func work(t *testing.T, engine string, side Side, uri string, model []byte) *worker {
	return workWith(t, Config{Engine: engine}, side, uri, model)
}

func workWith(t *testing.T, config Config, side Side, uri string, model []byte) *worker {
	config.Endpoints[side] = At(uri)
	w := &worker{Caller: Drive(t, config), t: t, side: side, model: slices.Clone(model)}
	w.Connect(side)
	return w
}

func (w *worker) spread(n int64) { w.Submit(Op{Kind: Spread, Side: w.side, Length: n}) }

// batch returns enough ops to reach every connection.
func (w *worker) batch(kind Kind) (ops []Op) {
	for range 4 {
		ops = append(ops, Op{Kind: kind, Side: w.side, Offset: w.next % diskBytes, Buf: make([]byte, blockBytes)})
		w.next += blockBytes
	}
	return ops
}

func (w *worker) read() {
	w.t.Helper()
	ops := w.batch(Read)
	w.Do(ops...)
	for _, op := range ops {
		WantBytes(w.t, op.Buf, w.model[op.Offset:][:blockBytes])
	}
}

// rewrite writes what the disk holds already.
func (w *worker) rewrite() {
	ops := w.batch(Write)
	for _, op := range ops {
		copy(op.Buf, w.model[op.Offset:])
	}
	w.Do(ops...)
}

// write stores what no disk has held before.
func (w *worker) write() {
	copy(w.model[w.next%diskBytes:], bytes.Repeat([]byte(time.Now().Format(time.RFC3339Nano)), blockBytes)[:4*blockBytes])
	w.rewrite()
}

func (w *worker) writeAndFlush() {
	w.write()
	w.Do(FlushOp)
}

// repeat does some work until a condition holds, and once more.
func (w *worker) repeat(do func(), what string, condition func() bool) {
	w.t.Helper()
	w.Until(what, func() bool {
		met := condition()
		do()
		return met
	})
}

func (w *worker) repeatUntilConnections(do func(), n int) {
	w.t.Helper()
	w.repeat(do, "the connections join", func() bool { return w.Health(w.side).Connections == n })
}

func wantUnused(t *testing.T, k *disk) {
	t.Helper()
	if n := k.requests.Load(); n > 0 {
		t.Errorf("%d requests went to the wrong disk", n)
	}
}
