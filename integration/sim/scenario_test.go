package sim

import (
	"errors"
	"maps"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// live plays out one job's life.
func (w *world) live() {
	if w.chance(0.3) && len(w.disks[src].cache) > 0 && w.length != 0 {
		if w.chance(0.2) {
			w.copy(true)
			w.sync(true)
		}
		w.serve()
	} else {
		w.copy(w.chance(0.2))
		for range w.IntN(3) {
			if w.chance(0.6) {
				w.sync(w.chance(0.4))
			} else {
				w.verify()
			}
		}
		if !w.seen.Complete() {
			w.copy(false)
		}
	}
	w.settle()
	_, store := w.openJournal(w.fs)
	w.checkJournal(store)
	w.require(store.Close() == nil, "the journal does not close")
}

func (p *process) copy() error {
	p.replays = true
	return p.session.Copy()
}

// copy runs or resumes the job, to its end or until it is first interrupted.
func (w *world) copy(leave bool) {
	err := w.persist(func(p *process, _ *journal.State) error { return p.copy() },
		func(err error) bool { return err == nil || leave && w.seen != nil && errors.Is(err, errCrashed) })
	if err == nil {
		w.checkCopied()
	}
}

// currentPass reads the journal, which may be ahead of what a process reported.
func (w *world) currentPass() uint32 {
	_, store := w.openJournal(w.fs)
	w.checkJournal(store)
	w.require(store.Close() == nil, "the journal does not close")
	return w.seen.Job.Pass
}

// sync changes the source, and copies it again. The change often takes a block
// back to what an earlier pass had, which a stale checksum would take for done.
func (w *world) sync(leave bool) {
	last, d := w.currentPass(), w.disks[src]
	old := slices.Clone(d.cache)
	if room := len(w.disks[dst].cache) - len(d.cache); !w.job.Ranged && room > 0 && w.chance(0.3) {
		d.cache = append(d.cache, w.content(1+w.Int64N(int64(room)))...)
	}
	for range min(len(old), w.IntN(6)) {
		part := d.cache[w.IntN(len(old)):]
		part = part[:min(len(part), pick(w, 1, 5000, 40<<10))]
		if w.chance(0.4) {
			clear(part)
		} else {
			w.noise(part)
		}
	}
	if last > 1 && w.chance(0.4) {
		copy(d.cache, w.sources[last-2])
	}
	d.durable, d.changed = slices.Clone(d.cache), make([]bool, len(d.cache)/sector+1)
	for i := range old {
		d.changed[i/sector] = d.changed[i/sector] || old[i] != d.cache[i]
	}

	err := w.persist(func(p *process, state *journal.State) error {
		if state.Job.Pass > last && w.chance(0.6) {
			return p.copy()
		}
		p.replays = true
		return p.session.Sync(pick(w, "", "changes"))
	}, func(err error) bool {
		return err == nil || leave && errors.Is(err, errCrashed) && w.seen.Job.Pass > last
	})
	if err == nil {
		w.checkCopied()
	}
}

// verify damages up to two confirmed blocks, and has them found and repaired.
func (w *world) verify() {
	w.currentPass()
	w.settle()
	state := w.seen
	job := &state.Job
	w.damaged = map[int64]bool{}
	for range min(job.Length, w.Int64N(3)) {
		offset := w.Int64N(job.Length)
		if block := job.BlockAt(offset); state.ConfirmedAt(block) && !w.damaged[block] {
			w.damaged[block] = true
			at := job.Disks[dst].Offset + offset
			w.disks[dst].overwrite(at, []byte{^w.disks[dst].cache[at]})
		}
	}
	w.findDamage(state)
	w.repair(state.Complete())
}

func (w *world) findDamage(state *journal.State) {
	var report recovery.Report
	options := recovery.VerifyOptions{Compare: w.chance(0.3)}
	// A block that the destination keeps failing to read counts as damaged, and
	// one that the source garbles differs.
	strict := true
	err := w.persist(func(p *process, _ *journal.State) (err error) {
		strict = strict && w.weather.errors == 0 && w.weather.garble == 0
		report = recovery.Report{}
		report, err = p.session.Verify(options)
		return err
	}, func(error) bool { return report.Finished })

	found := map[int64]bool{}
	for _, bytes := range report.Damaged {
		for block := state.Job.BlockAt(bytes.Start); block <= state.Job.BlockAt(bytes.End-1); block++ {
			found[block] = true
		}
	}
	for block := range w.damaged {
		w.require(found[block], "verify missed the damage in block %d", block)
	}
	w.require(!strict || maps.Equal(found, w.damaged), "verify found %v, and the damage is %v", found, w.damaged)
	switch {
	case len(found) > 0:
		w.require(errors.Is(err, scheduler.ErrDiffers), "verify found damage, and says %v", err)
	case state.Complete():
		w.require(err == nil, "verify found nothing, and says %v", err)
	default:
		w.require(errors.Is(err, scheduler.ErrUnfinished), "verify of an unfinished job says %v", err)
	}
}

// repair mends the damage. A crash in the middle leaves claimed blocks, which resume copies.
func (w *world) repair(wasComplete bool) {
	w.repairing = true
	var report recovery.Report
	_ = w.persist(func(p *process, _ *journal.State) (err error) {
		report = recovery.Report{}
		report, err = p.session.Verify(recovery.VerifyOptions{Repair: true})
		return err
	}, func(err error) bool {
		return err == nil || report.Finished && errors.Is(err, scheduler.ErrUnfinished) && len(w.seen.DamagedRanges()) == 0
	})
	w.currentPass()
	w.repairing, w.damaged = false, nil
	if wasComplete {
		w.copy(false)
	}
}
