// Package uring binds the part of io_uring that the transport uses, in
// liburing's vocabulary: get an SQE, prepare it, submit and wait, peek, advance.
package uring

import (
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	enterGetEvents = 1 << 0
	enterExtArg    = 1 << 3
)

// Ring is a submission queue and its completion queue.
type Ring struct {
	fd                    int
	ringMemory, sqeMemory []byte

	sqHead, sqTail *atomic.Uint32
	cqHead, cqTail *atomic.Uint32
	sqes           []SQE
	cqes           []CQE
	prepared       uint32 // the tail that the next submission publishes
	// backlog holds, in order, the SQEs that found the queue full.
	backlog []SQE

	// The kernel finds these by address, so they must not be on a stack.
	timeout unix.Timespec
	arg     struct { // struct io_uring_getevents_arg
		_       [2]uint64
		timeout *unix.Timespec
	}
}

// GetSQE returns a blank SQE, to be prepared before any other call on the ring.
// It never fails: what does not fit the queue waits for SubmitAndWait.
func (r *Ring) GetSQE() *SQE {
	if len(r.backlog) == 0 && !r.full() {
		sqe := r.nextSQE()
		*sqe = SQE{}
		return sqe
	}
	r.backlog = append(r.backlog, SQE{})
	return &r.backlog[len(r.backlog)-1]
}

func (r *Ring) full() bool { return r.prepared-r.sqHead.Load() == uint32(len(r.sqes)) }

func (r *Ring) nextSQE() *SQE {
	sqe := &r.sqes[r.prepared&uint32(len(r.sqes)-1)]
	r.prepared++
	return sqe
}

// SubmitAndWait submits the prepared SQEs and waits up to timeout for a CQE.
// It returns early, with no error, after a signal or when the kernel wants CQEs
// reaped before it takes more; the next call submits whatever is left. Each
// call also moves CQEs that overflowed into the room that Advance has made.
func (r *Ring) SubmitAndWait(timeout time.Duration) error {
	for {
		moved := 0
		for ; moved < len(r.backlog) && !r.full(); moved++ {
			*r.nextSQE() = r.backlog[moved]
		}
		r.backlog = r.backlog[:copy(r.backlog, r.backlog[moved:])]
		if len(r.backlog) == 0 {
			return r.enter(timeout)
		}
		if err := r.enter(0); err != nil || r.full() {
			return err
		}
	}
}

func (r *Ring) enter(timeout time.Duration) error {
	r.sqTail.Store(r.prepared)
	var wanted uintptr
	r.arg.timeout = nil
	if timeout > 0 {
		wanted = 1
		r.timeout = unix.NsecToTimespec(int64(timeout))
		r.arg.timeout = &r.timeout
	}
	// With DEFER_TASKRUN, nothing completes except under GETEVENTS.
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.prepared-r.sqHead.Load()),
		wanted, enterGetEvents|enterExtArg, uintptr(unsafe.Pointer(&r.arg)), unsafe.Sizeof(r.arg))
	switch errno {
	case 0, unix.ETIME, unix.EINTR, unix.EBUSY, unix.EAGAIN:
		return nil
	}
	return errno
}

// PeekCQE returns the oldest CQE, if there is one, without consuming it.
func (r *Ring) PeekCQE() (CQE, bool) {
	head := r.cqHead.Load()
	if head == r.cqTail.Load() {
		return CQE{}, false
	}
	return r.cqes[head&uint32(len(r.cqes)-1)], true
}

// Advance consumes the CQE that PeekCQE returned.
func (r *Ring) Advance() { r.cqHead.Add(1) }

// Close frees the ring. The kernel cancels outstanding requests at its leisure,
// so the caller first reaps every one that names memory.
func (r *Ring) Close() {
	for _, memory := range [][]byte{r.ringMemory, r.sqeMemory} {
		if memory != nil {
			_ = unix.Munmap(memory)
		}
	}
	_ = unix.Close(r.fd)
}
