package journal

import "time"

// Course is where a job stands as a whole, and what has been asked of it.
type Course struct {
	Kind  JobKind
	Stage JobStage
	// Completed is when the pass reached Copied, if that is known.
	Completed time.Time

	// Sync is a pass that was asked for and has not begun. Check is a
	// verification that was asked for and has not ended.
	Sync, Check Order
	// ThenVerify says that the pass is to be verified once it is copied.
	ThenVerify bool
	// AllowChanges lets the pass end although its source file has changed.
	AllowChanges bool

	// Stamps has the source file as the pass found it, and the destination file
	// as the job left it. While the job writes, the latter has only its ID.
	Stamps [2]Stamp
	// Used is set if an earlier job wrote to the destination, which voids the
	// promise that it is zero.
	Used bool

	// FillBad lets the pass end with zeroes for what stays unreadable. Depth counts
	// its processes that have left unreadable ranges, each of which searched closer.
	FillBad bool
	Depth   uint8
	// Cleared is set once the pass has zeroed blocks in order to write them, so that
	// a late write may differ from its replay. After FlushFailed, what the
	// destination shows of a block that is not confirmed may never be stored.
	Cleared, FlushFailed bool
	// Obstacle is what has ended the last copy, if trying again would not get past it.
	Obstacle Obstacle

	// Adopts says that the destination held an older copy, so that a block which the
	// job has never claimed may be right already. That copy had Inherited bytes of the range.
	Adopts    bool
	Inherited int64
	// Lists are the pass's, and SyncLists were given with Sync.
	Lists, SyncLists Lists
	Hash             Hash

	// Turn is the job's number among those that have had its destination. Another's
	// tenure there with this number or a higher one is later than all that the job knows.
	Turn int64
	// Unsealed is set once the pass has found that its destination does not hold what is confirmed.
	Unsealed bool
	// Provisional is set while the pass may have confirmed bytes of a compressed source before their checksum.
	Provisional bool
}

// Obstacle is a failure that a plain resume would meet again.
type Obstacle uint8

// The obstacles.
const (
	NoOffload    Obstacle = iota + 1 // the filesystem declines a copy that it was told to make
	TakenCluster                     // the destination neither replaces nor clears data that it holds
	Unworkable                       // a disk, or its helper, cannot play its part
)

// EndPass notes that the pass is copied, and drops what held for it alone.
func (c *Course) EndPass(now time.Time) {
	c.Stage, c.Completed, c.AllowChanges, c.FillBad, c.Depth, c.FlushFailed = Copied, now, false, false, 0, false
	c.Lists.Changed, c.Unsealed, c.Provisional = List{}, false, false
}

// Hash is the blkhash of a pass. The zero Hash is not asked for.
type Hash struct {
	Algorithm string
	BlockSize int64
	// State has taken in the job's blocks before Next.
	Next  int64
	State string
	// Sum is the result, in hex, once it has taken in all.
	Sum string
}

// Owed reports whether a hash is asked for and not made yet.
func (h *Hash) Owed() bool { return h.Algorithm != "" && h.Sum == "" }

// Anew returns a hash of the same kind that has taken in nothing.
func (h *Hash) Anew() Hash { return Hash{Algorithm: h.Algorithm, BlockSize: h.BlockSize} }

// JobKind says what finishes a job's passes.
type JobKind uint8

// The kinds of job.
const (
	Plain  JobKind = iota // a copy
	Served                // a copy that answers clients meanwhile
)

// JobStage is how far the present pass has come.
type JobStage uint8

// The stages of a pass.
const (
	Copying JobStage = iota
	Stale            // its source has changed under it, so only a new pass can finish the job
	Copied
)

// Order is a request that outlasts the process to which it was put.
type Order struct {
	Asked bool
	// Disks has the Words and Name of each disk that was given anew, and Dir the
	// folder for their commands. The Job takes them once they have been checked.
	Disks [2]Disk
	Dir   string

	Bitmap          string // for a sync
	Compare, Repair bool   // for a verification
}

// Stamp tells whether a regular file has been replaced or written. The zero
// Stamp stands for any other disk.
type Stamp struct {
	ID       string
	Size     int64
	Modified int64 // nanoseconds since 1970; 0 if unknown
}

// Finished reports whether nothing is left to copy: the present pass has
// confirmed everything, it has seen afterwards that a source file was still the
// same, it has ended with its hash, and no other pass has been asked for.
func (s *State) Finished() bool {
	c := &s.Course
	return s.Complete() && !c.Sync.Asked && (c.Stage == Copied || c.Stage == Copying && !c.Unsealed && !c.Provisional && !c.Hash.Owed() && c.Stamps[0] == Stamp{})
}

// HasClientWrites reports whether the destination holds data that exists nowhere else.
func (s *State) HasClientWrites() bool {
	for _, mark := range s.Marks.All() {
		if mark.Content == Foreign {
			return true
		}
	}
	return false
}
