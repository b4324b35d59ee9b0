// Package journal holds a job's events, their encoding, the Pebble store, and
// the fold from events to state. docs/journal.md describes the format.
//
// Byte offsets count from the start of the copied range.
package journal

import "time"

// BlockSize is the block of every job that the command makes, and the largest
// that the format allows.
const BlockSize = 1 << 20

// Job is what a journal is about.
type Job struct {
	ID      string
	Created time.Time
	// Disks holds the source and the destination.
	Disks [2]Disk
	// Dir is the folder in which the job was made, and its commands run.
	Dir string
	// Length is the size of the copied range. While Unbounded, a stream has yet
	// to end, and Length is only the most that the destination takes.
	Length    int64
	Unbounded bool
	// BlockSize is a power of two from 16 KiB to 1 MiB.
	BlockSize int64
	// Ranged is set when the range was chosen, so the destination is never truncated.
	Ranged bool
	// OpenEnded marks such a range that ends where the source does, and grows with it.
	OpenEnded bool
	// Prepared is set once a destination file has been given its size.
	Prepared bool
	// Piped is set when either side is a stream, so the job cannot be resumed.
	Piped bool
	// Pass counts from 1; each sync starts another.
	Pass uint32
	// Bitmap names the dirty bitmap that this pass has yet to read to its end.
	Bitmap string
	// Options are the command's remembered settings. They mean nothing here.
	Options map[string]string
}

// Disk is one side of a job.
type Disk struct {
	// Words reach the disk; Name shows it.
	Words []string
	Name  string
	// Size is that of the whole disk, or -1 if it has none.
	Size int64
	// Offset is where the copied range starts on it.
	Offset int64
}

// skew is how far the copied range starts into its first block. The grid is
// aligned on the destination, so only a range's two ends can need a partial write.
func (j *Job) skew() int64 { return j.Disks[1].Offset & (j.BlockSize - 1) }

// Blocks spans all the job's blocks.
func (j *Job) Blocks() Span {
	if j.Length == 0 {
		return Span{}
	}
	return Span{0, j.BlockAt(j.Length-1) + 1}
}

// BlockAt returns the block that holds a byte.
func (j *Job) BlockAt(offset int64) int64 { return (offset + j.skew()) / j.BlockSize }

// Origin returns the offset at which a block starts on the grid. That of the
// first block is negative if the range starts inside it.
func (j *Job) Origin(block int64) int64 { return block*j.BlockSize - j.skew() }

// Bytes returns the part of the copied range that blocks cover.
func (j *Job) Bytes(blocks Span) Span {
	clip := func(block int64) int64 {
		if block >= j.Blocks().End {
			return j.Length
		}
		return max(j.Origin(block), 0)
	}
	return Span{clip(blocks.Start), clip(blocks.End)}
}
