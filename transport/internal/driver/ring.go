package driver

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/uring"
)

const (
	ringEntries = 256
	bellData    = math.MaxUint64 // marks the CQE of the eventfd
)

// Ring runs calls through io_uring.
type Ring struct {
	queues *uring.Ring
	// calls holds the outstanding calls by their SQE's data, and thereby keeps
	// alive the memory that those SQEs name.
	calls  []*Call
	vacant []uint64

	// bell ends submitAndWait from another goroutine.
	bell      func()
	eventfd   int
	listening bool
	count     [8]byte
}

// NewRing fails, and names the likely cause, where io_uring cannot be had.
func NewRing() (*Ring, error) {
	queues, err := uring.New(ringEntries)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		queues.Close()
		return nil, fmt.Errorf("cannot make an eventfd for io_uring: %w", err)
	}
	one := binary.NativeEndian.AppendUint64(nil, 1)
	return &Ring{queues: queues, eventfd: fd, bell: func() { _, _ = unix.Write(fd, one) }}, nil
}

// SQE returns an SQE to prepare, whose CQE will finish c.
func (r *Ring) SQE(c *Call) *uring.SQE {
	c.Owner.pending++
	if len(r.vacant) == 0 {
		r.vacant = append(r.vacant, uint64(len(r.calls)))
		r.calls = append(r.calls, nil)
	}
	slot := r.vacant[len(r.vacant)-1]
	r.vacant = r.vacant[:len(r.vacant)-1]
	r.calls[slot] = c
	sqe := r.queues.GetSQE()
	sqe.SetData(slot)
	return sqe
}

func (r *Ring) idle() bool { return len(r.vacant) == len(r.calls) }

func (r *Ring) submitAndWait(timeout time.Duration) {
	if !r.listening {
		r.listening = true
		sqe := r.queues.GetSQE()
		sqe.SetData(bellData)
		sqe.PrepRead(r.eventfd, r.count[:], 0)
	}
	if err := r.queues.SubmitAndWait(timeout); err != nil {
		// Either the ring was misused or the kernel has lost a CQE: nobody can
		// tell any longer who owns which buffer.
		panic(fmt.Sprintf("transport: io_uring_enter: %v", err))
	}
}

func (r *Ring) reap() {
	for {
		cqe, ok := r.queues.PeekCQE()
		if !ok {
			return
		}
		r.queues.Advance()
		if cqe.Data == bellData {
			r.listening = false
			continue
		}
		c := r.calls[cqe.Data]
		r.calls[cqe.Data] = nil
		r.vacant = append(r.vacant, cqe.Data)
		c.N, c.Err = cqe.Result()
		c.finish()
	}
}

// close frees an idle ring.
func (r *Ring) close() {
	r.bell()
	for r.listening {
		r.submitAndWait(time.Second)
		r.reap()
	}
	r.queues.Close()
	_ = unix.Close(r.eventfd)
}

// EngineName is Info.Engine for an endpoint that does its I/O on r.
func EngineName(r *Ring) string {
	if r == nil {
		return EnginePortable
	}
	return EngineRing
}
