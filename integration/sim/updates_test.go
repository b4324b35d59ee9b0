package sim

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// leaveOlderCopy puts a copy of the source on the destination, perhaps only into its
// cache, and then changes the source.
func (w *world) leaveOlderCopy() {
	from, to, length := w.disks[src], w.disks[dst], w.length
	if length < 0 {
		length = int64(len(from.cache))
	}
	older := w.counted()[w.job.Disks[src].Offset:][:length]
	start := w.job.Disks[dst].Offset
	if to.overwrite(start, older); !to.writeThrough && w.chance(0.4) {
		if first, end := (start+sector-1)/sector*sector, (start+length)/sector*sector; first < end {
			w.noise(to.durable[first:end])
			to.write(first, slices.Clone(to.cache[first:end]), false)
			to.inherited = true
		}
	}
	old := slices.Clone(from.cache)
	w.scribbleOnSource(len(old))
	w.sourceWritten(old)
	w.sourceAhead = false
}

func (w *world) adopting() recovery.Request {
	r := w.syncing()
	if r.AllowChanges = false; w.disks[dst].inherited { // a list speaks of a copy that is really there
		r.Bitmap, r.Changed = "", nil
	}
	return r
}

func rangesOf(spans []journal.Span) *recovery.Ranges {
	return &recovery.Ranges{Each: func(do func(start, end int64) error) error {
		for _, span := range spans {
			if err := do(span.Start, span.End); err != nil {
				return err
			}
		}
		return nil
	}}
}

// changes lists what the source's bitmap has, but for a share that it misses.
func (w *world) changes(missed float64) *recovery.Ranges {
	var spans []journal.Span
	for _, s := range slices.Sorted(maps.Keys(w.disks[src].changed)) {
		if !w.chance(missed) {
			spans = append(spans, journal.Span{Start: s * sector, End: (s + 1) * sector})
		}
	}
	return rangesOf(spans)
}

// chooseUsed makes only some of the source matter.
func (w *world) chooseUsed() {
	w.used = []journal.Span{}
	for pos, size := int64(0), int64(len(w.disks[src].cache)); pos < size; pos++ {
		end := min(pos+pick[int64](w, 1, 700, 4095, 20000, 70000), size)
		if w.chance(0.6) {
			w.used = append(w.used, journal.Span{Start: pos, End: end})
		}
		pos = end
	}
}

// counted returns the source with zeroes for all that does not matter.
func (w *world) counted() []byte {
	if w.used == nil {
		return slices.Clone(w.disks[src].cache)
	}
	data := make([]byte, len(w.disks[src].cache))
	for _, span := range w.used {
		copy(data[span.Start:], w.disks[src].cache[span.Start:span.End])
	}
	return data
}

// missChanges syncs with a list that has gaps, and expects the next plain sync to fill them.
func (w *world) missChanges() {
	if !w.isSound() || w.used != nil {
		return
	}
	w.settle()
	old := slices.Clone(w.disks[src].cache)
	w.scribbleOnSource(len(old))
	w.sourceWritten(old)
	w.mixed[w.seen.Job.Pass+1] = true
	w.require(w.try(recovery.Request{Verb: recovery.Sync, Changed: w.changes(0.7), Hash: &journal.Hash{}, ThenVerify: new(false)}, false) == nil, "a sync fails in calm")
	w.require(w.try(recovery.Request{Verb: recovery.Sync}, false) == nil, "a sync fails in calm")
}

func (w *world) hashing() *journal.Hash {
	if !w.chance(0.15) {
		return nil
	}
	return &journal.Hash{Algorithm: "sha256", BlockSize: pick[int64](w, 512, 16<<10, 64<<10)}
}

func (w *world) checkHash(hash *journal.Hash, data []byte) {
	if hash.Algorithm == "" {
		return
	}
	var digests bytes.Buffer
	for piece := range slices.Chunk(data, int(hash.BlockSize)) {
		digest := sha256.Sum256(piece)
		digests.Write(digest[:])
	}
	want := sha256.Sum256(binary.LittleEndian.AppendUint64(digests.Bytes(), uint64(len(data))))
	w.require(hash.Sum == hex.EncodeToString(want[:]), "success, and the blkhash is wrong")
}
