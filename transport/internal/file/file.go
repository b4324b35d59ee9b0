// Package file is the driver for regular files and block devices. It reads and
// writes on the ring where there is one, and does the rest on worker goroutines.
package file

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// maxRunning bounds the ops that one file has under way.
const maxRunning = 64

// file is a regular file or a block device.
type file struct {
	driver.Local
	gen              *driver.Generation
	endpoint         *Endpoint
	path, name       string // name is for messages
	device, writable bool

	// Lock and Resize run alone, so that they may change these.
	missing bool
	fds     descriptors
	disk    *disk.Disk         // nil while it is missing
	late    *osfile.LateErrors // nil where one sync reports all

	changed bool // an op has set out to change the data

	cache       pageCache
	holes       holeFinder
	sourceHoles holeFinder // for Clone

	waiting driver.Queue[driver.Op]
	running int
	alone   bool // the running op shares the file with no other
	tasks   driver.Pool[task]

	calls   chan *driver.Call
	workers int
}

// span is a range of bytes.
type span struct{ start, end int64 }

// task takes an op through its system calls.
type task struct {
	driver.Call
	file *file
	op   driver.Op

	moved      int  // bytes of Buf
	fd         int  // of the present read or write
	fillsCache bool // it brings pages into the cache
	source     int  // Clone's own descriptor of the source
	synced     bool // the ring has done the flush, which leaves only the eviction
	evict      []span
	extents    driver.ExtentList
	stamp      *driver.Stamp
	sight      *driver.Sight
}

func newFile(g *driver.Generation, e *Endpoint) *file {
	return &file{
		gen: g, endpoint: e, path: e.Path, name: g.Side.Name, fds: noDescriptors,
		writable: g.Side.Writable,
		calls:    make(chan *driver.Call, maxRunning),
	}
}

func (f *file) newTask() *task {
	t := &task{file: f}
	t.Call = driver.Call{Owner: f.gen, Work: t.block, Done: t.returned}
	return t
}

func (f *file) Start(op driver.Op) { f.waiting.Push(op) }

func (f *file) Push() bool {
	for f.waiting.Len() > 0 && f.running < maxRunning && !f.alone && !f.gen.Ending() {
		kind := f.waiting.All()[0].Kind
		exclusive := kind == driver.Lock || kind == driver.Resize || kind == driver.Flush && f.late != nil
		if exclusive && f.running > 0 {
			break
		}
		t := f.tasks.Get(f.newTask)
		t.op, t.moved = f.waiting.Pop(), 0
		t.extents.Reset(t.op.Length)
		f.running++
		f.alone = exclusive
		if changesData(kind) {
			if f.changed = f.writable; f.late != nil {
				f.late.Changing()
			}
		}
		t.guard()
	}
	return false
}

func changesData(k driver.Kind) bool {
	return k == driver.Write || k == driver.Zero || k == driver.Clone
}

func (t *task) begin() {
	f, op := t.file, &t.op
	ring := f.gen.Loop.Ring
	switch {
	case op.Kind == driver.Lock, op.Kind == driver.Resize, op.Kind == driver.Stat, op.Kind == driver.Record:
		t.toWorker()
	case f.missing && op.Kind != driver.Flush:
		t.complete(syscall.ENOENT)
	case op.Kind == driver.Dirty, op.Flags&driver.FUA != 0:
		t.complete(syscall.ENOTSUP)
	case op.Offset < 0: // to the ring, -1 means the descriptor's position
		t.complete(syscall.EINVAL)
	case op.Kind == driver.Read, op.Kind == driver.Write:
		t.transfer()
	case f.missing, op.Length == 0 && (op.Kind == driver.Zero || op.Kind == driver.Clone):
		t.complete(nil)
	case op.Kind == driver.Clone:
		t.beginClone()
	case op.Kind == driver.Zero && ring != nil && !f.device:
		ring.SQE(&t.Call).PrepFallocate(f.fds.buffered, zeroMode(op.Flags), op.Offset, op.Length)
	case op.Kind == driver.Flush && ring != nil && f.late == nil:
		t.evict, t.synced = f.cache.takeWritten(), true
		ring.SQE(&t.Call).PrepFdatasync(f.fds.buffered)
	default:
		t.toWorker()
	}
}

// transfer reads or writes what is left of the op.
func (t *task) transfer() {
	f := t.file
	buf, offset := t.rest()
	if len(buf) == 0 {
		t.complete(nil)
		return
	}
	t.fd, t.fillsCache = f.cache.route(f.fds, buf, offset, t.op.Kind == driver.Write)
	switch ring := f.gen.Loop.Ring; {
	case ring == nil:
		t.toWorker()
	case t.op.Kind == driver.Read:
		ring.SQE(&t.Call).PrepRead(t.fd, buf, offset)
	default:
		ring.SQE(&t.Call).PrepWrite(t.fd, buf, offset)
	}
}

func (t *task) rest() (buf []byte, offset int64) {
	buf = t.op.Buf[t.moved:]
	return buf[:min(len(buf), driver.LocalMaxRequest)], t.op.Offset + int64(t.moved)
}

func (t *task) toWorker() {
	if f := t.file; f.workers < f.running {
		f.workers++
		go driver.Serve(f.calls)
	}
	t.Hand(t.file.calls)
}

// block does on a worker what the ring cannot, or all where there is no ring.
func (t *task) block() {
	f, op := t.file, &t.op
	switch op.Kind {
	case driver.Read:
		buf, offset := t.rest()
		t.N, t.Err = unix.Pread(t.fd, buf, offset)
	case driver.Write:
		buf, offset := t.rest()
		t.N, t.Err = unix.Pwrite(t.fd, buf, offset)
	case driver.Zero:
		t.Err = f.zero(op)
	case driver.Flush:
		if !t.synced {
			t.evict = f.cache.takeWritten()
			t.Err = f.flush()
		}
		if t.Err == nil {
			f.cache.evict(f.fds.buffered, t.evict...)
		} else {
			f.cache.distrust(f.fds.buffered)
		}
		t.evict, t.synced = nil, false
	case driver.Allocation:
		t.Err = f.allocation(op.Offset, &t.extents)
	case driver.Clone:
		t.Err = f.clone(t.source, op)
		osfile.CloseQuietly(t.source)
	case driver.Lock:
		t.sight, t.Err = f.lock(op)
	case driver.Resize:
		t.Err = f.resize(op)
	case driver.Stat, driver.Record:
		t.stamp, t.sight, t.Err = f.look(op)
	default:
		t.Err = syscall.ENOTSUP
	}
}

func (f *file) flush() error {
	if f.late == nil {
		return unix.Fdatasync(f.fds.buffered)
	}
	return f.late.Flush(f.fds.direct, f.fds.buffered)
}

func (t *task) returned() {
	switch kind := t.op.Kind; {
	case t.file.gen.Cause() != nil:
	case kind == driver.Read || kind == driver.Write:
		t.transferred()
	case errors.Is(t.Err, syscall.EINTR) && (kind == driver.Zero || kind == driver.Flush):
		t.begin()
	case t.synced && (t.evict != nil || t.Err != nil):
		t.toWorker()
	default:
		t.complete(t.Err)
	}
}

func (t *task) transferred() {
	f := t.file
	_, offset := t.rest()
	switch {
	case errors.Is(t.Err, syscall.EINTR):
	case errors.Is(t.Err, syscall.EINVAL) && t.fd == f.fds.direct:
		f.cache.directFails = true
	case t.Err != nil:
		t.complete(t.Err)
		return
	case t.N == 0:
		t.complete(f.endedAt(offset))
		return
	default:
		if t.moved += t.N; t.op.Kind == driver.Write {
			f.disk.Wrote(offset + int64(t.N))
		}
		if done := (span{offset, offset + int64(t.N)}); t.fillsCache && t.op.Kind == driver.Read {
			f.cache.evict(f.fds.buffered, done)
		} else if t.fillsCache {
			f.cache.noteWritten(done)
		}
	}
	t.transfer()
}

func (f *file) endedAt(offset int64) error {
	return driver.Markf(syscall.EIO, "%s ends before byte %d: it must not shrink during a copy", f.name, offset)
}

var verbs = [...]string{
	driver.Read: "read", driver.Write: "write", driver.Zero: "zero a range of", driver.Flush: "flush", driver.Allocation: "find the holes in",
	driver.Dirty: "find the changes in", driver.Clone: "clone into", driver.Lock: "lock", driver.Resize: "set the size of", driver.Stat: "examine",
	driver.Record: "examine",
}

func (t *task) complete(err error) {
	f := t.file
	if f.late != nil && changesData(t.op.Kind) {
		f.late.Answered(err)
	}
	c := driver.Completion{Tag: t.op.Tag, Err: err}
	if _, bare := err.(syscall.Errno); bare || errors.Is(err, osfile.ErrSwallowed) { //nolint:errorlint // a wrapped one has its sentence
		c.Err = fmt.Errorf("cannot %s %s: %w", verbs[t.op.Kind], f.name, err)
	} else if err == nil && t.op.Kind == driver.Allocation {
		c.Extents = t.extents.List
	} else if err == nil {
		c.Stamp, c.Sight = t.stamp, t.sight
	}
	f.gen.Report(c)
	f.running--
	f.alone = false
	t.op.Buf, t.synced, t.stamp, t.sight = nil, false, nil, nil
	f.tasks.Put(t)
}

// Interrupt has nothing to do: calls on a file return by themselves.
func (f *file) Interrupt(bool) {}

func (f *file) Close(cause error) error {
	close(f.calls)
	if err := f.close(); err != nil && f.changed {
		return f.gen.FailedToClose(err, cause)
	}
	return cause
}
