// Package scheduler decides what happens next in a copy. Its machine takes
// completions and the time, and returns events and operations; it has no clock,
// goroutine or system call of its own. Loop drives it.
package scheduler

import (
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// Mode is what a Plan does to each of its blocks.
type Mode uint8

// The modes.
const (
	// Prepare has no blocks: it connects, checks the disks and runs Plan.Chores.
	Prepare Mode = iota
	// Copy makes the destination match the source. Where an earlier pass left a
	// checksum that the source still has, it writes nothing.
	Copy
	// Serve is Copy with clients. It goes on until it is stopped.
	Serve
	// Survey keeps the blocks that the source's dirty bitmap leaves unmarked, and lists what it marks.
	Survey
	// Verify checks the destination against the checksums, and against the
	// source where there are none.
	Verify
	// Compare checks the destination against the source.
	Compare
	// Repair copies blocks again, and fails if the source's have changed.
	Repair
	// Hash reads blocks for the pass's blkhash, from the one side that the plan uses.
	Hash
	// Count adds up the source's data, and reads none.
	Count
)

func (m Mode) String() string {
	return [...]string{"prepare", "copy", "serve", "survey", "verify", "compare", "repair", "hash", "count"}[m]
}

// Scrutiny is how closely a side is checked whenever it connects.
type Scrutiny uint8

// The degrees of scrutiny.
const (
	Unused  Scrutiny = iota // the plan does not connect this side
	AnyDisk                 // there is nothing to compare with yet
	BySize
	ByWitnesses // and by size
	// ByWitnessesAlone lets the disk have grown.
	ByWitnessesAlone
)

// Plan is one stretch of work.
type Plan struct {
	Mode   Mode
	Blocks journal.RangeMap[bool]
	Sides  [2]Scrutiny
	// Recheck checks the sides that an earlier plan left connected. So does any plan
	// with a side that has reconnected under less scrutiny than its own.
	Recheck bool
	// Chores are run one after another once the sides are ready. They use
	// offsets on the disk, not in the copied range.
	Chores []transport.Op
	// Stats says of which sides Prepare then takes a new Stamp and Sight, and Spots
	// are the pages that it checks meanwhile.
	Stats [2]bool
	Spots []Spot
	// Parts makes Prepare release the destination, which must be Unused.
	Parts bool
	// Within, if set, ends a Prepare with ErrUnreachable after that long. Being
	// bounded, such a plan may follow one that was stopped, and if it Parts, one that failed.
	Within time.Duration
	// ConnectWithin, if set, bounds the time to reach the sides for the first time.
	ConnectWithin time.Duration
	// Lazy makes Serve copy only what clients touch.
	Lazy bool
	// Blank says that the destination is zero wherever the job never claimed it.
	Blank bool
	// Adopts makes Copy flush the destination first, and then keep whatever is right there.
	Adopts bool
	// Hashes makes Copy read all its blocks, for the pass's blkhash.
	Hashes bool
	// UsedOnly makes Compare ignore what is not used on the destination too, where a job would have zeroed it.
	UsedOnly bool
	// Samples makes Compare record no verdicts, and only set Progress.Differs.
	Samples bool
	// Listed makes Count leave out what the pass's list of changes does.
	Listed bool
	// Hold keeps every write back for this long, because an earlier process's
	// writes of other data may still land.
	Hold time.Duration
}

// Offload says when the filesystem is asked to copy between two files.
type Offload uint8

// The choices of Offload.
const (
	OffloadAuto Offload = iota // where that saves moving the data
	OffloadAlways
	OffloadNever
)

// Tuning holds the settings that last for one process.
type Tuning struct {
	Requests    int   // in flight on each connection; 0 is automatic
	RequestSize int64 // 0 is a block
	Retries     int
	Timeout     time.Duration
	GiveUpAfter time.Duration // 0 is never
	Checkpoint  time.Duration
	Rate        int64 // payload bytes a second; 0 is no cap
	// Sparse is the smallest run of zeroes that is detected, a power of two.
	// 0 turns detection off, and AutoSparse follows the destination.
	Sparse  int64
	Offload Offload
	// WriteQueueBytes bounds the writes of clients that are not yet confirmed.
	WriteQueueBytes int64

	Forever           bool // wait out even a side that fails on everything, without a bound
	SyncAlways        bool // sync the journal before every turn's operations
	InOrder           bool // write blocks in ascending order
	Allocated         bool // leave no holes in the destination
	NoExtents         bool // trust neither side's map
	DestinationIsZero bool // holds for the first pass alone
}

// AutoSparse is 4 KiB, or the destination's preferred block if that is larger.
const AutoSparse = -1
