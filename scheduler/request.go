package scheduler

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/clients"
	"nbdcpy/transport"
)

// Command is what a client of Serve asks for.
type Command uint8

// The commands. All but Flush and Map must lie within one block of the job.
const (
	// Read fills Buf.
	Read Command = iota
	// Write is answered once it would outlive the process. One that fails may have been carried out.
	Write
	// Zero is a Write of Length zeroes.
	Zero
	// Flush is answered once every write answered before it is durable.
	Flush
	// Map sets Extents, which may stop short of Length.
	Map
)

// Request is one command of a client. It and its Buf belong to the loop from
// Submit until Done is called.
type Request struct {
	Command Command
	Offset  int64
	Length  int64 // len(Buf) for Read and Write
	Buf     []byte
	NoHole  bool // Zero keeps the range allocated
	// Done is called once, usually on the loop's goroutine, and must not block.
	Done func(*Request)

	Err     error // wraps a syscall.Errno
	Extents []transport.Extent
}

// internal returns the request as package clients takes it.
func (r *Request) internal() *clients.Request {
	return &clients.Request{
		Command: clients.Command(r.Command), Bytes: journal.Span{Start: r.Offset, End: r.Offset + r.Length}, Buf: r.Buf, NoHole: r.NoHole,
		Done: func(answer *clients.Request) {
			r.Err, r.Extents = answer.Err, answer.Extents
			r.Done(r)
		},
	}
}
