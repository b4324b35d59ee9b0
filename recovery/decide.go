package recovery

import (
	"fmt"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// Decide is the one place that says what a verb does to a job. state is nil for
// a job that is yet to be started. It has no effect, and its error is a refusal.
func Decide(state *journal.State, r Request) (Decision, error) {
	d := Decision{request: r}
	if state == nil {
		d.start()
		d.rehearse()
		return d, nil
	}
	d.Intent, d.Job = state.Course, state.Job
	if r.Options != nil {
		d.Job.Options = r.Options
	}
	d.askHash()
	var err error
	switch r.Verb {
	case Sync:
		err = d.sync(state)
	case Verify:
		err = d.verify(state)
	default:
		err = d.resume(state)
	}
	switch {
	case err != nil:
		return d, err
	case r.Overtaken != "" && !r.Vouched && (d.Writes || !d.Verifies()):
		return d, overwritten("%s has since written to this job's destination", r.Overtaken)
	}
	d.move(r.Disks, r.Dir)
	d.rehearse()
	return d, nil
}

// rehearse leaves a dry run the steps that only check.
func (d *Decision) rehearse() {
	if d.request.DryRun {
		d.steps = append(slices.DeleteFunc(d.steps, func(s step) bool { return s >= copyAll }), measure)
	}
}

// askHash starts the hash anew if another kind is asked for. A served job has none.
func (d *Decision) askHash() {
	if kind := d.request.Hash; kind != nil && d.Intent.Kind != journal.Served && kind.Anew() != d.Intent.Hash.Anew() {
		d.Intent.Hash = kind.Anew()
	}
}

func (d *Decision) start() {
	d.Intent.AllowChanges, d.Intent.FillBad = d.request.AllowChanges, d.request.FillBad
	d.Uses, d.Writes = [2]bool{true, true}, true
	d.Intent.Lists = d.nameLists()
	switch d.request.Verb {
	case Serve:
		d.Intent.Kind, d.steps = journal.Served, []step{serveAll}
		return
	case Verify:
		d.Writes, d.steps = false, []step{check}
		return
	case Sync:
		d.Intent.Adopts, d.Bitmap = true, d.request.Bitmap
		if d.request.Used != nil && (d.Bitmap != "" || d.request.Changed != nil) {
			d.Bitmap, d.Intent.Lists.Changed = "", journal.List{}
			d.warn("the changes do not tell what the --used list leaves out: comparing all that is used")
		}
	default:
	}
	d.askHash()
	d.steps = []step{copyAll}
	_ = d.thenCheck(&journal.State{}) // only a disk that has been seen is refused
}

// move takes the addresses that are given.
func (d *Decision) move(disks [2]journal.Disk, dir string) {
	for side, disk := range disks {
		if disk.Words != nil {
			d.Job.Disks[side].Words, d.Job.Disks[side].Name = disk.Words, disk.Name
		}
	}
	if dir != "" {
		d.Job.Dir = dir
	}
}

// write adds steps that copy from the source.
func (d *Decision) write(steps ...step) {
	d.steps, d.Uses, d.Writes = append(d.steps, steps...), [2]bool{true, true}, true
}

func (d *Decision) warn(format string, args ...any) {
	d.warnings = append(d.warnings, fmt.Sprintf(format, args...))
}

// refuseRewriting says why the source must not be copied over the destination again.
func refuseRewriting(state *journal.State) error {
	switch {
	case state.HasClientWrites():
		return refuse("clients have written to the destination, so the source is no longer its original")
	case state.Job.Piped:
		return refuse("this job went through a pipe, which cannot be read or written again")
	}
	return nil
}

func (d *Decision) sync(state *journal.State) error {
	if err := refuseRewriting(state); err != nil {
		return err
	}
	r, c := &d.request, &d.Intent
	order := journal.Order{Asked: true, Disks: r.Disks, Dir: r.Dir, Bitmap: r.Bitmap}
	if c.Sync.Asked && r.Disks[src].Words == nil {
		// The source that was named last is still the one that is meant.
		order.Disks[src] = c.Sync.Disks[src]
		if order.Dir == "" {
			order.Dir = c.Sync.Dir
		}
	}
	lists, changes := d.nameLists(), "the --changed list"
	if r.Bitmap != "" {
		changes = fmt.Sprintf("the bitmap %q", r.Bitmap)
	}
	if r.Used == nil && c.Sync.Asked {
		lists.Used = c.SyncLists.Used
	}
	switch undone := c.Sync.Asked && !r.instant || c.Stage == journal.Stale || c.Provisional; {
	case r.Bitmap == "" && r.Changed == nil:
	case undone:
		order.Bitmap, lists.Changed = "", journal.List{}
		d.warn("the last pass was left undone, so %s may miss changes: reading the whole source", changes)
	case lists.Used.ID != 0:
		order.Bitmap, lists.Changed = "", journal.List{}
		d.warn("%s does not tell what a new --used list adds or leaves out: reading all that is used", changes)
	}
	c.Sync, c.SyncLists, c.Check, c.AllowChanges, c.FillBad = order, lists, journal.Order{}, r.AllowChanges, r.FillBad
	d.beginPass()
	d.write(copyAll)
	return d.thenCheck(state)
}

func (d *Decision) beginPass() {
	order := &d.Intent.Sync
	d.move(order.Disks, order.Dir)
	d.Bitmap = order.Bitmap
	d.write(newPass)
}

func (d *Decision) verify(state *journal.State) error {
	r := &d.request
	if r.Check.Repair {
		if err := refuseRewriting(state); err != nil {
			return err
		}
	}
	d.anew, d.Intent.Check = true, journal.Order{Asked: true, Disks: r.Disks, Dir: r.Dir, Compare: r.Check.Compare, Repair: r.Check.Repair}
	if r.Check.Repair {
		return d.check(state)
	}
	// Success would be taken to speak of the source that is named.
	if d.aside = d.names(state, src) || d.names(state, dst); d.names(state, src) && !r.Check.Compare {
		d.Intent.Check.Compare = true
		d.warn("--source names another disk than the job's, so verify reads it, as with --compare")
	}
	return d.check(state)
}

// names reports whether the request names another disk for a side than the job has.
func (d *Decision) names(state *journal.State, side transport.Side) bool {
	had, given := transport.Address(state.Job.Disks[side].Words), transport.Address(d.request.Disks[side].Words)
	return given != nil && (!had.SpeltAs(given) || had.Spelling().Format != given.Spelling().Format)
}

// thenCheck adds the verification that is owed once the pass is copied, if any.
func (d *Decision) thenCheck(state *journal.State) error {
	if then := d.request.ThenVerify; then != nil {
		d.Intent.ThenVerify = *then
	}
	if !d.Intent.ThenVerify && !d.Intent.Check.Asked {
		return nil
	}
	return d.check(state)
}

func (d *Decision) check(state *journal.State) error {
	order := &d.Intent.Check
	d.move(order.Disks, order.Dir)
	reads := [2]bool{order.Compare || order.Repair || state.BytesWith(journal.Cloned) > 0, true}
	for side, disk := range state.Job.Disks {
		if reads[side] && disk.Size < 0 {
			return refuse("%s cannot be read again, so there is nothing to verify against", disk.Name)
		}
		d.Uses[side] = d.Uses[side] || reads[side]
	}
	d.steps, d.Writes = append(d.steps, check), d.Writes || order.Repair
	return nil
}

func found(state *journal.State, wanted journal.Verdict) bool {
	for _, verdict := range state.Verdicts.All() {
		if verdict == wanted {
			return true
		}
	}
	return false
}

// Next returns the request that takes a resting job further, if there is one.
// overtaken is as in Request.
func Next(state *journal.State, overtaken string) (Request, bool) {
	c := &state.Course
	next := Request{Verb: Resume, Overtaken: overtaken}
	switch {
	case c.Stage == journal.Stale && !c.Sync.Asked && c.Kind == journal.Plain:
		next.Verb = Sync
	case !state.Finished(), c.Check.Asked:
	case found(state, journal.Diverged):
		next.Verb = Sync
	case found(state, journal.Damaged):
		next.Verb, next.Check.Repair = Verify, true
	case !c.ThenVerify && !c.Hash.Owed():
		return next, false
	}
	_, err := Decide(state, next)
	return next, err == nil
}
