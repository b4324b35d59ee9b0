package link

import (
	"fmt"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// Expected is what a side's disk must be like.
type Expected struct {
	journal.Disk
	BySize, MayGrow, Writable bool
	Witnesses                 []journal.Witness
}

type identity struct {
	checks int
	// lastRead are witnesses of the source that may not be confirmed yet.
	lastRead [4]journal.Witness
	check    check
}

// check is the check of one generation's disk, while it is under way.
type check struct {
	offset     int64 // of the copied range
	left, read int
	// Of the pages that are not zero:
	compared, differed int
	mismatch           journal.Span // outside the blocks that are known to be damaged
	err                error
}

// A pass may have changed a single byte of a block, so the block that was
// rewritten last is read whole: that shows a destination rolled back to before
// it. A link that cannot carry a block in this many tries is spared it.
const wholeBlockChecks = 3

// Witnesses returns what this side must hold. sumOf gives a block's checksum.
func (l *Link) Witnesses(state *journal.State, sumOf func(block int64) (journal.Sum, bool)) []journal.Witness {
	all, job := slices.Collect(state.Witnesses.All()), &state.Job
	if l.checks++; l.Side == transport.Destination {
		if w, ok := state.Witnesses.LastChanged(); ok && !l.Met && l.checks <= wholeBlockChecks {
			n := job.BlockAt(w.Bytes.Start)
			sum, known := sumOf(n)
			if whole := (journal.Witness{Bytes: job.Bytes(block.One(n)), Sum: sum}); known && !slices.Contains(all, whole) {
				all = append(all, whole)
			}
		}
		return all
	}
	// A witness from an earlier pass speaks for the destination alone.
	all = slices.DeleteFunc(all, func(w journal.Witness) bool { return !state.ConfirmedAt(job.BlockAt(w.Bytes.Start)) })
	for _, w := range l.lastRead {
		if w.Bytes.Len() > 0 && !slices.Contains(all, w) {
			all = append(all, w)
		}
	}
	return all
}

// Remember keeps the witness of a block that was just read.
func (l *Link) Remember(n int64, w journal.Witness) { l.lastRead[n%int64(len(l.lastRead))] = w }

// ForgetReads takes every Remember back.
func (l *Link) ForgetReads() { clear(l.lastRead[:]) }

// Check begins to make sure that the link leads to the job's disk, and returns
// the witnesses to read. Each must be reported to Witnessed.
func (l *Link) Check(e Expected) []journal.Witness {
	l.state, l.check = checking, check{offset: e.Offset, left: len(e.Witnesses)}
	switch is := l.Info.Size; {
	case e.BySize && l.Info.Missing:
		l.ban(turn.ErrDiffers, "the %s file no longer exists", l.Side)
	case e.BySize && is != e.Size && (is < e.Size || !e.MayGrow):
		l.ban(turn.ErrDiffers, "the %s is not this job's disk: it has %d bytes, and had %d", l.Side, is, e.Size)
	case e.Writable && l.Info.ReadOnly:
		l.ban(turn.ErrUnfinished, "the %s has become read-only", l.Side)
	case len(e.Witnesses) == 0 || is < 0:
		l.accept()
	default:
		return e.Witnesses
	}
	return nil
}

// Witnessed takes in what was read for a witness. One in a block that is known to
// be damaged is excused, so that it can be repaired.
func (l *Link) Witnessed(w journal.Witness, read []byte, err error, excused bool) {
	c := &l.check
	if err != nil {
		c.err = err
	} else {
		c.read++
		differs := block.Sum(read) != w.Sum
		if differs && !excused {
			c.mismatch = w.Bytes
		}
		if w.Sum != (journal.Sum{}) && w.Bytes.Len() <= block.PageSize {
			if c.compared++; differs {
				c.differed++
			}
		}
	}
	switch c.left--; {
	case c.left > 0 || l.state != checking:
	case c.differed >= 3 && c.differed*10 >= c.compared*9: // too many to excuse
		l.ban(turn.ErrDiffers, "the %s is not this job's disk, or has been wiped or rewritten: %d of %d sampled pages differ", l.Side, c.differed, c.compared)
	case c.mismatch.Len() > 0:
		l.ban(turn.ErrDiffers, "the %s is not this job's disk, or has changed: its %d bytes at byte %d differ from what was copied",
			l.Side, c.mismatch.Len(), c.offset+c.mismatch.Start)
	case c.read > 0:
		l.accept()
	case l.Optional:
		l.Drop(transport.Drop, c.err)
	case l.WaitOut(fmt.Errorf("every read fails: %w", c.err), false):
	default:
		l.ban(turn.ErrUnfinished, "every read of the %s fails: %w", l.Side, c.err)
	}
}

func (l *Link) ban(class error, format string, args ...any) {
	l.Ban(turn.Classify(class, fmt.Errorf(format, args...)))
}

// Ban keeps all requests from the generation, and halts the plan.
func (l *Link) Ban(err error) {
	l.state = banned
	l.turn.NoWrites = l.turn.NoWrites || l.Side == transport.Destination
	l.turn.Halt(err)
}

// stampEvery is how often a file is looked at while it is watched.
const stampEvery = time.Second

// stamping keeps Info.Stamp up to date.
type stamping struct {
	asking bool
	final  bool // the latest Stat was asked for after the plan's work on this side
	nextAt time.Time
}

// StampDue reports whether to submit a Stat now: a final one, or one in its time.
func (l *Link) StampDue(final bool) bool {
	if s := &l.stamping; l.state != ready || s.asking || final && s.final || !final && !l.turn.Reached(s.nextAt) {
		return false
	}
	l.stamping = stamping{asking: true, final: final, nextAt: l.turn.Now.Add(stampEvery)}
	return true
}

// EndStat follows a Stat, which has succeeded or not.
func (l *Link) EndStat(succeeded bool) { l.asking, l.final = false, l.final && succeeded }

// OutdateStamp follows a write.
func (l *Link) OutdateStamp() { l.final = false }

// StampIsFinal reports whether Info.Stamp is from after the plan's work.
func (l *Link) StampIsFinal() bool { return l.final && !l.asking }
