// Package table is the table of work in flight. A slot is one piece of work, with
// its buffer, and has requests that wait in their side's queue or are with the engine.
package table

import (
	"math/bits"
	"slices"
	"syscall"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// Task is what a slot is for.
type Task uint8

// The tasks. Those up to Clone hold blocks of the plan, and those up to Query
// rely on the cache of the generation that answers them.
const (
	Block  Task = iota // one block, through a buffer
	Zeroes             // a run of zero blocks
	Clone              // a run of blocks that the filesystem copies
	ClientWrite
	ClientRead
	Flush
	Query
	Witness
	Probe // tells an unreadable range from a failing side
	Ping  // tells a slow server from a dead one
	Stat
	Spot  // one of Plan.Spots, whose index is its Version
	Setup // one of Plan.Chores, at an offset on the disk and not in the copied range
	tasks
)

// Phase is how far a slot with blocks has come. Each may skip any of these.
type Phase uint8

// The phases.
const (
	ReadingBack Phase = iota // the destination's block, for its checksum
	Reading                  // the source's block
	Hashing                  // waiting for its turn in the blkhash
	Waiting                  // for leave to write
	Padding                  // reading destination bytes that a write must cover, and not change
	Comparing                // reading what the destination holds of a block that it has refused
	Clearing                 // zeroing that
	Writing
)

// Fate is what becomes of a cancelled slot once the engine has given back its
// requests. A later fate overrides an earlier one.
type Fate uint8

// The fates.
const (
	Proceed Fate = iota
	Rewrite      // its data is good, but must be written again
	Restart      // its work must be started again
	Forget       // its work is no longer wanted
)

// Remedy is the way to write a block that the destination has refused.
type Remedy uint8

// The remedies, in the order in which they are tried.
const (
	NoRemedy   Remedy = iota
	ClearFirst        // zero the clusters that hold data, and write the whole block
	WriteRest         // write only the clusters that differ
)

// Slot is one entry of the table.
type Slot struct {
	Task   Task
	Phase  Phase
	Fate   Fate
	Stage  journal.Stage  // as the journal has it
	Side   transport.Side // of its requests
	Urgent bool           // it goes ahead of the background work
	Err    error

	Blocks, Bytes journal.Span
	block.Buffer
	// Weight is what the block counts for in a window, and Extra the part of it that
	// is no data, which its next request carries.
	Weight, Extra int64

	Data      block.Mask // where the source may hold data
	Unread    bool       // it needed no read, so its writes are what counts against --rate
	Holey     bool       // it has zeroes that may need no writing
	Want      journal.Sum
	HasWant   bool // Want is what the destination holds, or should
	Sum       journal.Sum
	Witness   journal.Witness
	Bad       []BadRange
	Filled    bool // it is to be confirmed in spite of Bad
	Postponed bool // it is cancelled for a read that fails

	// Its side may put checksums into Summing, one for each SumUnit, in place of reading the block.
	Summing             block.Sums
	SumUnit             int64
	SumFailed, MustRead bool
	Digest              [16]byte // room for one
	Diff                Diff

	Gate    uint64 // it may write once this many events are durable
	Version ledger.Version
	NoHole  bool
	Replay  bool        // an earlier attempt had claimed it
	Changed bool        // it replaces what a pass had confirmed
	Durable block.Pages // need no writing: right already, or written with FUA

	Remedy Remedy
	Found  block.Buffer // on the destination, for a remedy

	pending int // requests that are queued, outstanding or to be retried
	index   int // in Table.Live
	lent    bool
}

// BadRange is a read that was given up.
type BadRange struct {
	Bytes journal.Span
	Errno syscall.Errno
}

// HoldsBlocks reports whether the slot has taken blocks from the plan.
func (s *Slot) HoldsBlocks() bool { return s.Task <= Clone }

// ReliesOnCache reports whether the slot's work is void if its server loses its cache.
func (s *Slot) ReliesOnCache() bool {
	if s.HoldsBlocks() {
		return s.Phase > Waiting
	}
	return s.Task <= Query
}

// Weigh sets Weight and Extra for the requests that move this much of a block.
func (s *Slot) Weigh(data block.Mask, least int64) {
	size := int64(len(s.Memory))
	bytes := int64(bits.OnesCount64(uint64(data))) * size / block.MaskBits
	s.Weight = max(bytes, least)
	s.Extra = s.Weight - bytes
}

// Idle reports whether it has no requests.
func (s *Slot) Idle() bool { return s.pending == 0 }

// Table holds the slots and their requests. Its size follows from the windows and
// the limits on each task. Everything is reused last in, first out, so that a
// shallow window touches little memory and stays in the cache.
type Table struct {
	Live   []*Slot
	Queues [2]Queue
	// Unhashed are the slots in the phase Hashing.
	Unhashed []*Slot
	// Capacity counts the buffers in all.
	Capacity int

	count        [tasks]int
	finished     []*Slot
	buffers      []block.Buffer // free
	freeSlots    []*Slot
	requests     []*Request
	freeRequests []*Request
}

// Carve cuts memory into buffers for blocks, unless that has been done.
func (t *Table) Carve(memory []byte, blockSize int) {
	if t.Capacity > 0 {
		return
	}
	t.Capacity = len(memory) / blockSize
	turn.Assert(t.Capacity > 0, "the engine's memory holds a block")
	for i := t.Capacity - 1; i >= 0; i-- {
		t.buffers = append(t.buffers, block.Buffer{Memory: memory[i*blockSize:][:blockSize], Dirty: block.All})
	}
}

func pop[T any](stack *[]T) T {
	top := (*stack)[len(*stack)-1]
	*stack = (*stack)[:len(*stack)-1]
	return top
}

// Open returns a new slot. All but those of the plan's blocks are urgent.
func (t *Table) Open(task Task, side transport.Side) *Slot {
	if len(t.freeSlots) == 0 {
		t.freeSlots = append(t.freeSlots, new(Slot))
	}
	s := pop(&t.freeSlots)
	*s = Slot{Task: task, Side: side, Urgent: task > Clone, index: len(t.Live), Bad: s.Bad[:0], Diff: s.Diff}
	s.Diff.Reset()
	t.Live = append(t.Live, s)
	t.count[task]++
	return s
}

// Read opens a slot that reads bytes into memory of the caller's.
func (t *Table) Read(task Task, side transport.Side, bytes journal.Span, into []byte) *Slot {
	s := t.Open(task, side)
	s.Bytes, s.Buffer = bytes, block.Buffer{Memory: into, Origin: bytes.Start}
	t.Enqueue(s, transport.Read, bytes)
	return s
}

// Lend gives a slot a buffer for the block at origin.
func (t *Table) Lend(s *Slot, origin int64) {
	s.Buffer, s.lent = pop(&t.buffers), true
	s.Origin = origin
}

// FreeBuffers counts those that Lend can give.
func (t *Table) FreeBuffers() int { return len(t.buffers) }

// Close frees a slot.
func (t *Table) Close(s *Slot) {
	turn.Assert(s.pending == 0 && t.Live[s.index] == s, "a slot is closed once, after its requests")
	if s.lent {
		t.buffers = append(t.buffers, s.Buffer)
	}
	if last := pop(&t.Live); last != s {
		t.Live[s.index], last.index = last, s.index
	}
	t.count[s.Task]--
	s.Memory, s.Found.Memory = nil, nil
	t.freeSlots = append(t.freeSlots, s)
}

// Count counts the slots of a task.
func (t *Table) Count(task Task) int { return t.count[task] }

// HoldsBlocks reports whether any slot has blocks of the plan.
func (t *Table) HoldsBlocks() bool { return t.count[Block]+t.count[Zeroes]+t.count[Clone] > 0 }

// Holding returns the slot that has a block, or nil.
func (t *Table) Holding(n int64) *Slot {
	if i := slices.IndexFunc(t.Live, func(s *Slot) bool { return s.HoldsBlocks() && s.Blocks.Covers(block.One(n)) }); i >= 0 {
		return t.Live[i]
	}
	return nil
}

// Hashed ends a slot's wait for its turn in the hash.
func (t *Table) Hashed(s *Slot) {
	s.Phase, t.Unhashed = Reading, slices.DeleteFunc(t.Unhashed, func(o *Slot) bool { return o == s })
}

// IsLowest reports whether every block before a slot's is being written, or done.
func (t *Table) IsLowest(s *Slot) bool {
	return !slices.ContainsFunc(t.Live, func(o *Slot) bool { return o.HoldsBlocks() && o.Phase < Writing && o.Blocks.Start < s.Blocks.Start })
}

// Finished returns a slot that has lost its last request, or was cancelled without one; else nil.
func (t *Table) Finished() *Slot {
	if len(t.finished) == 0 {
		return nil
	}
	s := t.finished[0]
	t.finished = slices.Delete(t.finished, 0, 1)
	return s
}

// Cancel gives a fate to the slots that match, and withdraws their requests that are not with the engine.
func (t *Table) Cancel(fate Fate, match func(*Slot) bool) {
	for _, s := range t.Live {
		if match(s) {
			s.Fate = max(s.Fate, fate)
		}
	}
	for _, waiting := range [...]*[]*Slot{&t.Queues[0].Waiting, &t.Queues[1].Waiting, &t.Unhashed} {
		*waiting = slices.DeleteFunc(*waiting, func(s *Slot) bool {
			if s.Fate <= Rewrite { // it has written nothing
				s.Fate = Proceed
				return false
			}
			t.finished = append(t.finished, s)
			return true
		})
	}
	for i := range t.Queues {
		q := &t.Queues[i]
		for _, list := range [...]*[]*Request{&q.urgent, &q.normal, &q.delayed, &q.Suspects} {
			*list = slices.DeleteFunc(*list, func(r *Request) bool {
				cancelled := r.Slot.Fate != Proceed
				if cancelled {
					t.Retire(r)
				}
				return cancelled
			})
		}
	}
}
