package transport

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"
)

// fileDepth bounds the ops that one file has under way.
const fileDepth = 64

// file is a regular file or a block device.
type file struct {
	local
	path, name       string // name is for messages
	device, writable bool

	// Lock and Resize run alone, so that they may change these.
	missing bool
	fds     descriptors
	late    *lateErrors // nil where one sync reports all

	changed bool // an op has set out to change the data

	cache       pageCache
	holes       holeFinder
	sourceHoles holeFinder // for Clone

	waiting queue[Op]
	running int
	alone   bool // the running op shares the file with no other
	tasks   pool[fileTask]

	calls   chan *call
	workers int
}

// fileTask takes an op through its system calls.
type fileTask struct {
	call
	file *file
	op   Op

	moved   int  // bytes of Buf
	fd      int  // of the present read or write
	foreign bool // it brings pages into the cache
	source  int  // Clone's own descriptor of the source
	evict   []span
	extents extentList
	stamp   Stamp
}

func newFile(g *generation) *file {
	return &file{
		local: local{g}, path: g.side.endpoint.Path(), name: g.side.endpoint.String(), fds: noDescriptors,
		writable: g.side.name == Destination && !g.engine.config.ReadOnlyDestination,
		calls:    make(chan *call, fileDepth),
	}
}

func (f *file) newTask() *fileTask {
	t := &fileTask{file: f}
	t.call = call{owner: f.gen, work: t.block, done: t.returned}
	return t
}

func (f *file) start(op *Op) { f.waiting.push(*op) }

func (f *file) push() bool {
	for f.waiting.len() > 0 && f.running < fileDepth && !f.alone {
		kind := f.waiting.all()[0].Kind
		exclusive := kind == Lock || kind == Resize || kind == Flush && f.late != nil
		if exclusive && f.running > 0 {
			break
		}
		t := f.tasks.get(f.newTask)
		t.op, t.moved, t.evict = f.waiting.pop(), 0, nil
		t.extents.reset(t.op.Length)
		f.running++
		f.alone = exclusive
		if kind.changesData() {
			if f.changed = f.writable; f.late != nil {
				f.late.changing()
			}
		}
		t.begin()
	}
	return false
}

func (k Kind) changesData() bool { return k == Write || k == Zero || k == Clone }

func (t *fileTask) begin() {
	f, op := t.file, &t.op
	ring := f.gen.engine.ring
	switch {
	case op.Kind == Lock, op.Kind == Resize, op.Kind == Stat:
		t.toWorker()
	case f.missing && op.Kind != Flush:
		t.complete(syscall.ENOENT)
	case op.Kind == Dirty, op.Flags&FUA != 0:
		t.complete(syscall.ENOTSUP)
	case op.Offset < 0: // to the ring, -1 means the descriptor's position
		t.complete(syscall.EINVAL)
	case op.Kind == Read, op.Kind == Write:
		t.transfer()
	case f.missing, op.Length == 0 && (op.Kind == Zero || op.Kind == Clone):
		t.complete(nil)
	case op.Kind == Clone:
		t.beginClone()
	case op.Kind == Zero && ring != nil && !f.device:
		ring.sqe(&t.call).PrepFallocate(f.fds.buffered, zeroMode(op.Flags), op.Offset, op.Length)
	case op.Kind == Flush && ring != nil && f.late == nil:
		t.evict = f.cache.takeWritten()
		ring.sqe(&t.call).PrepFdatasync(f.fds.buffered)
	default:
		t.toWorker()
	}
}

// transfer reads or writes what is left of the op.
func (t *fileTask) transfer() {
	f := t.file
	buf, offset := t.rest()
	if len(buf) == 0 {
		t.complete(nil)
		return
	}
	t.fd, t.foreign = f.cache.route(f.fds, buf, offset, t.op.Kind == Write)
	switch ring := f.gen.engine.ring; {
	case ring == nil:
		t.toWorker()
	case t.op.Kind == Read:
		ring.sqe(&t.call).PrepRead(t.fd, buf, offset)
	default:
		ring.sqe(&t.call).PrepWrite(t.fd, buf, offset)
	}
}

func (t *fileTask) rest() (buf []byte, offset int64) {
	buf = t.op.Buf[t.moved:]
	return buf[:min(len(buf), localMaxRequest)], t.op.Offset + int64(t.moved)
}

func (t *fileTask) toWorker() {
	if f := t.file; f.workers < f.running {
		f.workers++
		go serve(f.calls)
	}
	t.hand(t.file.calls)
}

// block does on a worker what the ring cannot, or all where there is no ring.
func (t *fileTask) block() {
	f, op := t.file, &t.op
	switch op.Kind {
	case Read:
		buf, offset := t.rest()
		t.n, t.err = unix.Pread(t.fd, buf, offset)
	case Write:
		buf, offset := t.rest()
		t.n, t.err = unix.Pwrite(t.fd, buf, offset)
	case Zero:
		t.err = f.zero(op)
	case Flush:
		if t.evict == nil { // otherwise the ring has done the flush itself
			t.evict = f.cache.takeWritten()
			t.err = f.flush()
		}
		f.cache.evict(f.fds.buffered, t.evict...)
		t.evict = nil
	case Allocation:
		t.err = f.allocation(op.Offset, &t.extents)
	case Clone:
		t.err = f.clone(t.source, op)
		closeQuietly(t.source)
	case Lock:
		t.err = f.lock(op)
	case Resize:
		t.err = f.resize(op)
	case Stat:
		t.stamp, t.err = f.stat()
	default:
		t.err = syscall.ENOTSUP
	}
}

func (f *file) flush() error {
	if f.late == nil {
		return unix.Fdatasync(f.fds.buffered)
	}
	return f.late.flush(f.fds.direct, f.fds.buffered)
}

func (t *fileTask) returned() {
	switch kind := t.op.Kind; {
	case t.owner.cause != nil:
	case kind == Read || kind == Write:
		t.transferred()
	case t.err == nil && t.evict != nil:
		t.toWorker()
	case errors.Is(t.err, syscall.EINTR) && (kind == Zero || kind == Flush):
		t.begin()
	default:
		t.complete(t.err)
	}
}

func (t *fileTask) transferred() {
	f := t.file
	_, offset := t.rest()
	switch {
	case errors.Is(t.err, syscall.EINTR):
	case errors.Is(t.err, syscall.EINVAL) && t.fd == f.fds.direct:
		f.cache.directFails = true
	case t.err != nil:
		t.complete(t.err)
		return
	case t.n == 0:
		t.complete(f.endedAt(offset))
		return
	default:
		t.moved += t.n
		if done := (span{offset, offset + int64(t.n)}); t.foreign && t.op.Kind == Read {
			f.cache.evict(f.fds.buffered, done)
		} else if t.foreign {
			f.cache.noteWritten(done)
		}
	}
	t.transfer()
}

func (f *file) endedAt(offset int64) error {
	return markf(syscall.EIO, "%s ends before byte %d: it must not shrink during a copy", f.name, offset)
}

var fileVerbs = [...]string{
	Read: "read", Write: "write", Zero: "zero a range of", Flush: "flush", Allocation: "find the holes in",
	Dirty: "find the changes in", Clone: "clone into", Lock: "lock", Resize: "set the size of", Stat: "examine",
}

func (t *fileTask) complete(err error) {
	f := t.file
	if f.late != nil && t.op.Kind.changesData() {
		f.late.answered(err)
	}
	c := Completion{Tag: t.op.Tag, Err: err}
	if _, bare := err.(syscall.Errno); bare || errors.Is(err, errSwallowed) { //nolint:errorlint // a wrapped one has its sentence
		c.Err = fmt.Errorf("cannot %s %s: %w", fileVerbs[t.op.Kind], f.name, err)
	} else if err == nil && t.op.Kind == Allocation {
		c.Extents = t.extents.list
	} else if err == nil && t.op.Kind == Stat {
		c.Stamp = new(t.stamp)
	}
	f.gen.report(c)
	f.running--
	f.alone = false
	t.op.Buf = nil
	f.tasks.put(t)
}

// interrupt has nothing to do: calls on a file return by themselves.
func (f *file) interrupt(bool) {}

func (f *file) close(cause error) error {
	close(f.calls)
	if err := f.fds.close(); err != nil && f.changed {
		return f.gen.failedToClose(err, cause)
	}
	return cause
}
