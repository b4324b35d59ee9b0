package sim

import (
	"bytes"
	"time"

	"github.com/zeebo/xxh3"

	"nbdcpy/journal"
)

// oracle is what the world knows that nbdcpy must not get wrong.
type oracle struct {
	timeout time.Duration
	blank   bool      // the destination began as zeroes
	before  [2][]byte // the destination before the job: its cache, and what was durable
	// sources holds the source as each pass found it, from the first. In a pass
	// that is mixed it changed afterwards.
	sources [][]byte
	mixed   map[uint32]bool
	used    []journal.Span // of the source, unless all of it matters
	// sourceAhead is set from a change to the source until a sync is asked for, or
	// a pass has copied it. owedPass is the least pass that does all that was asked.
	sourceAhead bool
	owedPass    uint32
	// seen is the last state that the journal had synced.
	seen *journal.State

	// damaged are the blocks that the world has spoilt on the destination, by
	// flipping a byte. The journal has had a verdict on those that are known, and
	// the latest verify must find those that are sought.
	damaged, known, sought map[int64]bool
	flipped                map[int64]int64
	// doubt is set once a verification may rightly have found more than that.
	doubt bool
}

// observe checks that what is confirmed never goes back within a pass, and that
// what clients wrote stays theirs.
func (w *world) observe(state *journal.State) {
	if state == nil || state == w.seen || w.contested {
		return
	}
	for len(w.sources) < int(state.Job.Pass) {
		w.sources = append(w.sources, w.counted())
	}
	if was := w.seen; was != nil {
		w.require(state.Job.Pass >= was.Job.Pass, "the pass went back")
		w.require(state.Job.Pass == was.Job.Pass || !was.HasClientWrites(), "a pass begins over what clients wrote")
		for block := int64(0); state.Job.Pass == was.Job.Pass && block < state.Job.Blocks().End; block++ {
			verdict, _ := was.Verdicts.At(block)
			w.require(state.ConfirmedAt(block) || !was.ConfirmedAt(block) || verdict >= journal.Damaged && !was.HasClientWrites(),
				"block %d is no longer confirmed", block)
		}
	}
	// Writing the listed pages mends no damage in the others.
	for block, at := range w.flipped {
		job := &state.Job
		if mark, _ := state.Marks.At(block); mark.Content == journal.Patched && state.Confirmed(mark) && !w.mixed[job.Pass] &&
			w.disks[dst].cache[at] != w.sources[job.Pass-1][at-job.Disks[dst].Offset+job.Disks[src].Offset] {
			w.damaged[block] = true
		}
	}
	for block := range w.damaged {
		switch mark, _ := state.Marks.At(block); mark.Content {
		case journal.Uncertain, journal.Foreign:
			w.mended(block)
		default:
			if verdict, _ := state.Verdicts.At(block); verdict >= journal.Damaged {
				w.known[block] = true
			}
		}
	}
	w.seen = state
	w.checkConfirmed(state)
}

func (w *world) mended(block int64) {
	delete(w.damaged, block)
	delete(w.known, block)
	delete(w.sought, block)
}

// rangeOf returns a disk's bytes for a span of the copied range.
func rangeOf(disk []byte, job *journal.Job, side int, span journal.Span) []byte {
	return disk[job.Disks[side].Offset:][span.Start:span.End]
}

// checkConfirmed checks that whatever is confirmed would survive a power cut.
func (w *world) checkConfirmed(state *journal.State) {
	job, d := &state.Job, w.disks[dst]
	for block := range job.Blocks().End {
		mark, _ := state.Marks.At(block)
		if !state.Confirmed(mark) || mark.Content == journal.Foreign || w.damaged[block] || w.mixed[job.Pass] {
			continue
		}
		span := job.Bytes(journal.Span{Start: block, End: block + 1})
		w.require(bytes.Equal(rangeOf(d.durable, job, 1, span), rangeOf(w.sources[job.Pass-1], job, 0, span)),
			"block %d is confirmed, and the destination does not durably hold it", block)
	}
}

// look opens the journal between processes, and holds it against the destination.
func (w *world) look() {
	_, store := w.openJournal(w.fs)
	if store == nil {
		w.require(w.seen == nil, "the job is gone")
		w.require(w.asBefore(w.disks[dst].cache, journal.Span{End: int64(len(w.disks[dst].cache))}), "the destination changed, and there is no job")
		return
	}
	state := store.State()
	w.observe(state)
	job, d := &state.Job, w.disks[dst]
	for _, content := range [][]byte{d.cache, d.durable} {
		start := job.Disks[dst].Offset
		w.require(w.asBefore(content, journal.Span{End: start}) && w.asBefore(content, journal.Span{Start: start + job.Length, End: int64(len(content))}),
			"bytes outside the range changed")
		for block := range job.Blocks().End {
			span := job.Bytes(one(block))
			switch mark, _ := state.Marks.At(block); mark.Content {
			case journal.Untouched:
				w.require(w.asBefore(content, journal.Span{Start: start + span.Start, End: start + span.End}), "block %d was written before its claim", block)
			case journal.Summed:
				if sumOf(rangeOf(content, job, 1, span)) == w.recorded(store, block) {
					w.mended(block)
				} else {
					w.require(w.damaged[block], "block %d does not match its checksum", block)
				}
			case journal.Patched:
				if sumOf(rangeOf(content, job, 1, span)) == w.recorded(store, block) {
					w.mended(block)
				} else {
					w.require(w.damaged[block] || len(w.mixed) > 0, "block %d was patched by a true list, and does not match its checksum", block)
					w.doubt = w.doubt || !w.damaged[block] // its list has missed a change
				}
			default:
			}
		}
	}
	w.require(store.Close() == nil, "the journal does not close")
}

// asBefore reports whether each sector in a span of the destination is as it was before the job.
func (w *world) asBefore(content []byte, span journal.Span) bool {
	for start := span.Start; start < span.End; {
		end := min(start/sector*sector+sector, span.End)
		if got := content[start:end]; !bytes.Equal(got, w.before[0][start:end]) && !bytes.Equal(got, w.before[1][start:end]) {
			return false
		}
		start = end
	}
	return true
}

func (w *world) recorded(store *journal.Store, block int64) journal.Sum {
	next, sum, err := store.NextSum(block)
	w.require(err == nil, "reading checksums: %v", err)
	if next != block {
		return journal.Sum{}
	}
	return sum
}

func sumOf(data []byte) journal.Sum {
	if bytes.Count(data, []byte{0}) == len(data) {
		return journal.Sum{}
	}
	h := xxh3.Hash128(data)
	return journal.Sum{Hi: h.Hi, Lo: h.Lo}
}

// settle lets late writes land, and then cuts the destination's power.
func (w *world) settle() {
	w.sleep(w.timeout)
	w.restart(w.disks[dst], pick(w, 0, 1.0))
}
