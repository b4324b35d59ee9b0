package scheduler

import (
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// task is what a slot is for.
type task uint8

const (
	taskBlock task = iota // one block, through a buffer
	taskZero              // a run of zero blocks
	taskClone             // a run of blocks that the filesystem copies
	taskClientWrite
	taskClientRead
	taskFlush
	taskQuery
	taskWitness
	taskProbe
	taskChore
	taskStat
	tasks
)

// phase is how far a slot with blocks has come. Each may skip any of these.
type phase uint8

const (
	readingBack phase = iota // the destination's block, for its checksum
	filling                  // the source's block
	gated                    // waiting for leave to write
	padding                  // destination bytes that a write must cover, and not change
	writing
)

// fate is what becomes of a cancelled slot once the engine has given back its
// parts. A later fate overrides an earlier one.
type fate uint8

const (
	proceed fate = iota
	rewrite      // its data is good, but must be written again
	discard      // its work must be started again
	forget       // its work is no longer wanted
)

// slot is one entry of the operations table.
type slot struct {
	task    task
	phase   phase
	fate    fate
	stage   journal.Stage
	side    transport.Side // of its parts
	urgent  bool           // a client waits for it
	pending int            // parts that are queued, outstanding or to be retried
	live    int            // index in table.live

	blocks journal.Span
	bytes  journal.Span
	// buf[0] is the byte at origin. A buffer from the arena spans a whole block
	// of the grid, even where the copied range does not.
	buf    []byte
	origin int64
	arena  bool
	dirty  mask // whoever stores in buf must cover that here
	ticket ticket

	holey   bool // it has zeroes that may need no writing
	unread  bool // so its writes are what counts against --rate
	data    mask // where the source may hold data
	want    journal.Sum
	hasWant bool // want is what the destination holds, or should
	sum     journal.Sum
	witness journal.Witness
	bad     []badRange
	gate    uint64 // its claim is durable once this many events are
	replay  bool
	changed bool    // it replaces what a pass had confirmed
	durable pageSet // written with FUA, and so safe from a lost link
	err     error

	request *Request
	write   *clientWrite
}

type badRange struct {
	bytes journal.Span
	errno syscall.Errno
}

// holdsBlocks reports whether the slot has taken blocks from the plan.
func (s *slot) holdsBlocks() bool { return s.task <= taskClone }

// at returns the buffer's bytes for a span.
func (s *slot) at(bytes journal.Span) []byte { return s.buf[bytes.Start-s.origin : bytes.End-s.origin] }

// part is one request of a slot.
type part struct {
	slot    *slot
	kind    transport.Kind
	flags   transport.Flags
	bytes   journal.Span
	metered bool // counts against --rate

	tries     int
	successes uint64 // of its link, when it last failed
	errno     syscall.Errno
	time      time.Time // when it was issued, or is to be retried

	// tag is the part's index, below a count of its uses: a stale tag cannot match.
	tag         uint64
	outstanding bool
}

// table holds the slots and their parts. Its size follows from the window and
// the limits on each task. Everything is reused last in, first out, so that a
// shallow window touches little memory and stays in the cache.
type table struct {
	arena     []byte
	buffers   []buffer // free
	capacity  int      // buffers in all
	live      []*slot
	count     [tasks]int
	freeSlots []*slot
	parts     []*part
	freeParts []*part
}

// buffer is a block's worth of the arena.
type buffer struct {
	bytes []byte
	dirty mask // it is zero elsewhere
}

func (t *table) carve(blockSize int64) {
	if t.capacity > 0 {
		return
	}
	t.capacity = len(t.arena) / int(blockSize)
	invariant(t.capacity > 0, "the arena holds a block")
	for bytes := range slices.Chunk(t.arena[:t.capacity*int(blockSize)], int(blockSize)) {
		t.buffers = append(t.buffers, buffer{bytes, allData})
	}
	slices.Reverse(t.buffers)
}

func pop[T any](stack *[]T) T {
	top := (*stack)[len(*stack)-1]
	*stack = (*stack)[:len(*stack)-1]
	return top
}

func (t *table) open(task task, side transport.Side) *slot {
	if len(t.freeSlots) == 0 {
		t.freeSlots = append(t.freeSlots, new(slot))
	}
	s := pop(&t.freeSlots)
	*s = slot{task: task, side: side, live: len(t.live), bad: s.bad[:0]}
	t.live = append(t.live, s)
	t.count[task]++
	return s
}

// lend gives s a buffer for the block at origin, and says where it is dirty.
func (t *table) lend(s *slot, origin int64) (dirty mask) {
	b := pop(&t.buffers)
	s.buf, s.origin, s.arena, s.dirty = b.bytes, origin, true, allData
	return b.dirty
}

func (t *table) close(s *slot) {
	invariant(s.pending == 0 && t.live[s.live] == s, "a slot is closed once, after its parts")
	if s.arena {
		t.buffers = append(t.buffers, buffer{s.buf, s.dirty})
	}
	if last := pop(&t.live); last != s {
		t.live[s.live], last.live = last, s.live
	}
	t.count[s.task]--
	s.buf, s.request, s.write = nil, nil, nil
	t.freeSlots = append(t.freeSlots, s)
}

// working counts the slots that hold blocks.
func (t *table) working() int { return t.count[taskBlock] + t.count[taskZero] + t.count[taskClone] }

func (t *table) newPart(s *slot, kind transport.Kind, bytes journal.Span) *part {
	if len(t.freeParts) == 0 {
		t.parts = append(t.parts, &part{tag: uint64(len(t.parts))})
		t.freeParts = append(t.freeParts, t.parts[len(t.parts)-1])
	}
	p := pop(&t.freeParts)
	*p = part{slot: s, kind: kind, bytes: bytes, tag: p.tag}
	s.pending++
	return p
}

// cut takes the first n bytes of p as a part of their own.
func (t *table) cut(p *part, n int64) *part {
	head := t.newPart(p.slot, p.kind, journal.Span{Start: p.bytes.Start, End: p.bytes.Start + n})
	head.flags, head.metered, head.tries = p.flags, p.metered, p.tries
	p.bytes.Start += n
	return head
}

func (t *table) byTag(tag uint64) *part {
	p := t.parts[uint32(tag)]
	invariant(p.tag == tag && p.outstanding, "a completion names an outstanding part")
	return p
}
