package sim

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// changeSource writes to the source between processes. The change often takes a
// block back to what an earlier pass had, which a stale checksum would take for done.
func (w *world) changeSource() {
	if w.seen.HasClientWrites() && !w.seen.Finished() {
		return
	}
	d := w.disks[src]
	old := slices.Clone(d.cache)
	if room := len(w.disks[dst].cache) - len(d.cache); !w.job.Ranged && room > 0 && w.chance(0.2) {
		d.cache = append(d.cache, w.content(1+w.Int64N(int64(room)))...)
	}
	w.scribbleOnSource(len(old))
	if last := w.seen.Job.Pass; last > 1 && w.chance(0.4) {
		copy(d.cache, w.sources[last-2])
	}
	for _, block := range slices.Sorted(maps.Keys(w.damaged)) {
		if span := w.seen.Job.Bytes(one(block)); w.chance(0.5) && span.Len() > 8 {
			w.noise(rangeOf(d.cache, &w.seen.Job, 0, span))
		}
	}
	w.sourceWritten(old)
}

func (w *world) scribbleOnSource(size int) {
	for range min(size, 1+w.IntN(5)) {
		part := w.disks[src].cache[w.IntN(size):]
		part = part[:min(len(part), pick(w, 1, 5000, 40<<10))]
		if w.chance(0.4) {
			clear(part)
		} else {
			w.noise(part)
		}
	}
}

// sourceWritten updates the stamp and the bitmap. As with a VM's layers, the
// bitmap starts afresh once a sync has been asked for, whatever came of that.
func (w *world) sourceWritten(old []byte) {
	d := w.disks[src]
	if !w.sourceAhead {
		clear(d.changed)
	}
	for i := range old {
		if old[i] != d.cache[i] {
			d.changed[int64(i)/sector] = true
		}
	}
	d.durable, d.modified, w.sourceAhead = slices.Clone(d.cache), max(d.modified, w.now.UnixNano())+1, true
	w.log("the source is written")
}

// changeSourceUnder writes to a source file that a pass is reading.
func (p *process) changeSourceUnder() {
	if p.session.State() == nil || !p.decision.Copies() || p.decision.Verifies() {
		return
	}
	old := slices.Clone(p.disks[src].cache)
	p.observe(p.session.State())
	p.scribbleOnSource(len(old))
	p.sourceWritten(old)
	p.mixed[p.session.State().Job.Pass], p.misled = true, true
	p.doubt = p.doubt || p.decision.Intent.Hash.Algorithm != "" // reading for it compares the source with the checksums
}

// loseLayer asks for a sync that dies as it connects, and changes the source again.
func (w *world) loseLayer() {
	w.nextStorm = weather{crash: 1}
	_ = w.try(w.syncing(), true) // the oracle has seen it
	w.nextStorm = weather{}
	w.changeSource()
}

func one(block int64) journal.Span { return journal.Span{Start: block, End: block + 1} }

// damage flips a byte in confirmed blocks of the destination, up to two in all.
func (w *world) damage() {
	w.settle()
	job, d := &w.seen.Job, w.disks[dst]
	for range min(job.Length, w.Int64N(3)) {
		offset := w.Int64N(job.Length)
		block, at := job.BlockAt(offset), job.Disks[dst].Offset+offset
		if mark, _ := w.seen.Marks.At(block); !w.seen.Confirmed(mark) || !mark.Content.HasSum() || w.damaged[block] || len(w.damaged) == 2 {
			continue
		}
		w.log("damage in block %d", block)
		w.damaged[block], w.flipped[block] = true, at
		d.overwrite(at, []byte{^d.cache[at]})
		if c := w.clients; c != nil && offset < c.job.Length {
			c.safe.data[offset], c.visible.data[offset] = d.cache[at], d.cache[at]
		}
	}
}

// damageIsUnconfirmed reports whether some damage lies where verify does not look yet.
func (w *world) damageIsUnconfirmed() bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(w.damaged)), func(block int64) bool { return !w.seen.ConfirmedAt(block) })
}

// undamage is the user bringing the right disk back.
func (w *world) undamage() {
	for block := range w.damaged {
		at := w.flipped[block]
		w.disks[dst].overwrite(at, []byte{^w.disks[dst].cache[at]})
	}
	w.look()
}

// isSound reports whether the job is finished, and nothing has happened to either disk since.
func (w *world) isSound() bool {
	return w.seen.Finished() && !w.sourceAhead && len(w.damaged) == 0 && !w.seen.HasClientWrites() && len(w.seen.DamagedRanges()) == 0
}

// rollBack syncs a change, restores the destination from before it, and expects
// the next sync to notice.
func (w *world) rollBack() {
	if !w.isSound() {
		return
	}
	w.settle()
	d, sync := w.disks[dst], recovery.Request{Verb: recovery.Sync}
	snapshot, old := slices.Clone(d.cache), slices.Clone(w.disks[src].cache)
	w.scribbleOnSource(len(old))
	w.sourceWritten(old)
	before := w.seen
	w.require(w.try(sync, false) == nil, "a sync fails in calm")
	w.settle()
	if !w.knowinglyChanged(before, snapshot) {
		return
	}
	w.impostors[dst] = w.diskOf(snapshot)
	w.require(errors.Is(w.try(sync, false), scheduler.ErrDiffers), "a destination that was rolled back passes for the job's")
	w.impostors[dst] = nil
}

// knowinglyChanged reports whether the destination differs from a snapshot where nbdcpy
// can know that. It zeroes a block that has no checksum without looking at it.
func (w *world) knowinglyChanged(before *journal.State, snapshot []byte) bool {
	job := &before.Job
	for block := range job.Blocks().End {
		mark, _ := before.Marks.At(block)
		is := rangeOf(w.disks[dst].cache, job, 1, job.Bytes(one(block)))
		if !bytes.Equal(is, rangeOf(snapshot, job, 1, job.Bytes(one(block)))) && (mark.Content != journal.Cloned || sumOf(is) != journal.Sum{}) {
			return true
		}
	}
	return false
}

// diskBehind returns the disk that a new connection reaches. In a storm that may
// be another of the same size, if the journal has a witness that tells them apart.
func (p *process) diskBehind(side transport.Side, first bool) *disk {
	own := p.disks[side]
	if p.looked[side] = p.accidents; own.inode != nil {
		return p.openFile()
	}
	if other := p.impostors[side]; other != nil {
		p.misled = true
		return other
	}
	d := &p.decision
	if !p.chance(p.weather.swap) || p.store == nil || p.weather.errors > 0 || own.file || side == src && p.used != nil || !d.Writes || d.Verifies() {
		return own
	}
	state := p.store.State()
	if len(state.DamagedRanges())+len(p.damaged) > 0 || d.Serves() && (!first || side == src) {
		return own
	}
	for witness := range state.Witnesses.All() {
		lasts := state.ConfirmedAt(state.Job.BlockAt(witness.Bytes.Start)) && !state.Course.Sync.Asked && state.Course.Stage != journal.Stale
		if lasts || side == dst && first {
			inverse := slices.Clone(own.cache)
			for i := range inverse {
				inverse[i] = ^inverse[i]
			}
			p.misled = true
			return p.diskOf(inverse)
		}
	}
	return own
}

// loseZeroing gives the destination zeroes that are only in its cache. Its map
// shows them until a restart brings the old data back.
func (w *world) loseZeroing(inner journal.Span) {
	d := w.disks[dst]
	inner.Start, inner.End = (inner.Start+sector-1)/sector*sector, inner.End/sector*sector
	if inner.Len() > 0 && !d.writeThrough {
		w.noise(d.durable[inner.Start:inner.End])
		d.write(inner.Start, make([]byte, inner.Len()), false)
		d.inherited = true
	}
}
