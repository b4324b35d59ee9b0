package recovery

import (
	"cmp"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

func (d *Decision) resume(state *journal.State) error {
	r, c := &d.request, &d.Intent
	asked := *state
	asked.Course.Hash = c.Hash
	finished := asked.Finished()
	c.AllowChanges = !finished && (c.AllowChanges || r.AllowChanges)
	c.FillBad = !finished && (c.FillBad || r.FillBad)
	switch {
	case r.Verb == Run && c.Kind == journal.Served:
		return refuse("this job is served: continue it with resume, or with serve --resume")
	case state.Job.Piped && (!finished || r.Verb == Serve):
		return refuse("a copy through a pipe cannot be resumed; start it again")
	}
	if err := d.correctSync(); err != nil {
		return err
	}
	if r.Verb == Serve || c.Kind == journal.Served && (!finished || !c.Check.Asked && !r.unserved) {
		return d.serve(state)
	}
	if finished {
		return d.revisit(state)
	}
	// One process cannot copy between the job's disks and then verify others.
	if c.Check.Disks[src].Words != nil || c.Check.Disks[dst].Words != nil {
		c.Check = journal.Order{}
	}
	d.goOn(state)
	d.write(copyAll)
	return d.thenCheck(state)
}

// correctSync holds a source that is given now against that of a sync which has not begun.
func (d *Decision) correctSync() error {
	order, given := &d.Intent.Sync, d.request.Disks[src]
	asked := order.Disks[src]
	if asked.Words == nil {
		asked = d.Job.Disks[src]
	}
	switch {
	case !order.Asked || given.Words == nil || given.Name == asked.Name:
		return nil
	case d.request.Verb != Resume:
		return refuse("a sync from %s is unfinished: resume goes on with it", asked.Name)
	case order.Bitmap != "":
		d.warn("the bitmap %q was named for another source: reading the whole source", order.Bitmap)
	case d.Intent.SyncLists.Changed.ID != 0:
		d.warn("the --changed list was given for another source: reading the whole source")
	}
	order.Disks[src], order.Bitmap, d.Intent.SyncLists.Changed = given, "", journal.List{}
	if d.request.Dir != "" {
		order.Dir = d.request.Dir
	}
	return nil
}

// goOn adds the step that leads into an unfinished pass, or into a new one if
// what the old has confirmed no longer matches the source.
func (d *Decision) goOn(state *journal.State) {
	switch {
	case d.Intent.Sync.Asked:
		d.beginPass()
	case d.Intent.Stage == journal.Stale || found(state, journal.Diverged):
		d.warn(sourceChanged)
		d.beginPass()
	case d.Intent.Provisional:
		d.write(reread)
	default:
		d.Bitmap = state.Job.Bitmap
		d.write(reach)
	}
}

const sourceChanged = "the source has changed since it was read: checking what is confirmed against its checksums, and copying what differs"

// revisit deals with a job whose pass is finished.
func (d *Decision) revisit(state *journal.State) error {
	// A verification goes on only on the same disks. And the only way to take a new
	// destination for a finished copy, or one that was overtaken, is to verify it.
	r, order := &d.request, &d.Intent.Check
	for side, given := range r.Disks {
		was := cmp.Or(order.Disks[side].Name, d.Job.Disks[side].Name)
		if given.Words != nil && given.Name != was && order.Asked || side == int(dst) && r.Vouched && (given.Name != was || r.Overtaken != "") {
			order.Asked, order.Disks[side], order.Dir, d.anew = true, given, cmp.Or(r.Dir, order.Dir), true
		}
	}
	err := d.thenCheck(state)
	if err == nil && len(d.steps) == 0 {
		err = knownDamage(state)
	}
	if err == nil && d.Intent.Hash.Owed() {
		err = d.hashLate(state)
	}
	if err != nil {
		return err
	}
	if len(d.steps) == 0 {
		d.steps = []step{recall}
		d.look(dst, state.Job.Disks[dst].Size >= 0)
		d.look(src, r.Unsure && r.Verb == Run && !state.Job.Piped)
	}
	// Whatever else is done, success says that the copy is that of the source as it is now.
	d.watches = state.Job.Disks[src].Size >= 0 && d.Intent.Kind == journal.Plain && !r.AllowChanges && !r.instant && !d.names(state, src) &&
		(order.Disks[src].Words == nil || order.Disks[src].Name == state.Job.Disks[src].Name)
	d.look(src, d.watches)
	return nil
}

// look adds a side that the work can do without.
func (d *Decision) look(side transport.Side, wanted bool) {
	if wanted && !d.Uses[side] {
		d.Uses[side], d.optional[side] = true, true
	}
}

// hashLate reads the copy, or the source if the copy was discarded.
func (d *Decision) hashLate(state *journal.State) error {
	if state.Job.Piped {
		return refuse("this job went through a pipe, which cannot be read again for a blkhash")
	}
	d.steps = append(d.steps, digest)
	d.Uses[dst], d.Uses[src] = true, d.Uses[src] || state.Job.Disks[dst].Size < 0
	return nil
}

func knownDamage(state *journal.State) error {
	if damaged := state.DamagedRanges(); len(damaged) > 0 {
		return differs("the copy is complete, but verify has since found %d bytes in damaged blocks", total(damaged))
	}
	return nil
}

func (d *Decision) serve(state *journal.State) error {
	r, c := &d.request, &d.Intent
	c.Kind, c.Check, c.ThenVerify, c.Hash = journal.Served, journal.Order{}, false, journal.Hash{}
	damaged := len(state.DamagedRanges()) > 0
	keeps := damaged && r.KeepDamaged
	theirs := keeps || state.HasClientWrites()
	switch {
	case theirs && c.Sync.Asked:
		return refuse("a sync is unfinished, and would write over the damaged blocks: leave out --keep-damaged")
	case theirs && c.Provisional:
		return refuse("the source's own checksum has yet to vouch for what is copied, so all of it has to be checked: leave out --keep-damaged")
	case theirs && damaged && !keeps:
		return refuse("verify has found damaged blocks, and clients have written to the destination, so the source is no longer its original; " +
			"--keep-damaged serves those blocks as they are")
	case theirs && c.Stage == journal.Stale && !c.AllowChanges:
		return differs("the source file has changed since it was read, and clients have written to the destination, so it cannot be copied again; " +
			"if the source's content is the same, --allow-changes goes on")
	case state.Finished() && damaged && !keeps:
		return knownDamage(state)
	case theirs || state.Finished():
		if c.Stage == journal.Stale {
			c.Stage = journal.Copying
		}
		d.write(reach)
		d.Uses[src] = !state.Finished()
	default:
		d.goOn(state)
	}
	if d.steps = append(d.steps, serveAll); r.unserved {
		d.steps[len(d.steps)-1] = copyAll
	}
	return nil
}
