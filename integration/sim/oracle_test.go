package sim

import (
	"bytes"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"nbdcpy/journal"
)

// oracle is what the world knows that nbdcpy must not get wrong.
type oracle struct {
	timeout time.Duration
	blank   bool   // the destination began as zeroes
	before  []byte // the destination before the job
	// sources holds the source as it was during each pass, from the first.
	sources [][]byte
	// seen is the last state that a process reported as synced.
	seen      *journal.State
	damaged   map[int64]bool // blocks that the world has spoilt on the destination
	repairing bool
}

// observe checks that what is confirmed never goes back within a pass.
func (w *world) observe(state *journal.State) {
	if state == nil || state == w.seen {
		return
	}
	for len(w.sources) < int(state.Job.Pass) {
		w.sources = append(w.sources, slices.Clone(w.disks[src].cache))
	}
	if w.seen != nil {
		w.require(state.Job.Pass >= w.seen.Job.Pass, "the pass went back")
		for block := int64(0); state.Job.Pass == w.seen.Job.Pass && !w.repairing && block < state.Job.Blocks().End; block++ {
			w.require(state.ConfirmedAt(block) || !w.seen.ConfirmedAt(block), "block %d is no longer confirmed", block)
		}
	}
	w.seen = state
	w.checkConfirmed(state)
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
		if !state.Confirmed(mark) || mark.Content == journal.Foreign || w.damaged[block] {
			continue
		}
		span := job.Bytes(journal.Span{Start: block, End: block + 1})
		w.require(bytes.Equal(rangeOf(d.durable, job, 1, span), rangeOf(w.sources[job.Pass-1], job, 0, span)),
			"block %d is confirmed, and the destination does not durably hold it", block)
	}
}

func (w *world) checkNoJob() {
	w.require(w.seen == nil, "the job is gone")
	w.require(bytes.Equal(w.disks[dst].cache, w.before), "the destination changed, and there is no job")
}

// checkJournal holds a recovered journal against the destination.
func (w *world) checkJournal(store *journal.Store) {
	state := store.State()
	w.observe(state)
	job, d := &state.Job, w.disks[dst]
	for _, content := range [][]byte{d.cache, d.durable} {
		start, end := job.Disks[dst].Offset, job.Disks[dst].Offset+job.Length
		w.require(bytes.Equal(content[:start], w.before[:start]) && bytes.Equal(content[end:], w.before[end:]), "bytes outside the range changed")
		for block := range job.Blocks().End {
			span := job.Bytes(journal.Span{Start: block, End: block + 1})
			held := rangeOf(content, job, 1, span)
			switch mark, _ := state.Marks.At(block); {
			case w.damaged[block]:
			case mark.Content == journal.Untouched:
				w.require(bytes.Equal(held, rangeOf(w.before, job, 1, span)), "block %d was written before its claim", block)
			case mark.Content == journal.Summed:
				w.require(sumOf(held) == w.recorded(store, block), "block %d does not match its checksum", block)
			}
		}
	}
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

// checkCopied is what exit 0 promises.
func (w *world) checkCopied() {
	job := &w.seen.Job
	all := journal.Span{End: job.Length}
	w.require(w.seen.Complete(), "success, and the journal does not say complete")
	w.require(bytes.Equal(rangeOf(w.disks[dst].durable, job, 1, all), rangeOf(w.disks[src].cache, job, 0, all)), "success, and the copy differs")
}
