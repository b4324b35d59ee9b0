package recovery

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// Pass is one request of a job, with its own endpoints and bitmap: a copy, a
// sync, a verification, or whatever is left of one. It has no effect until it is Run.
type Pass struct {
	Decision Decision
	// Ends has the zero Endpoint for a side that is not to be opened.
	Ends [2]transport.Endpoint

	job  *Job
	spec *Spec // of a job that the pass is to start
}

// Start plans the first pass of a new job, which is to take the place of any that the folder holds.
// spec needs no Words, Name, Intent or lists. With the verb Verify, the pass only compares the two disks.
func (j *Job) Start(r Request, spec Spec, ends [2]transport.Endpoint) (*Pass, error) {
	d, err := Decide(nil, r)
	if err == nil && spec.Unnamed {
		err = j.spareOwnClients()
	}
	if err != nil {
		return nil, err
	}
	for side, end := range ends {
		spec.Job.Disks[side].Words, spec.Job.Disks[side].Name = end.Address(), end.String()
	}
	spec.Job.Options, spec.Job.Bitmap, spec.Intent = r.Options, d.Bitmap, d.Intent
	spec.Changed, spec.Used, spec.DryRun = r.Changed, r.Used, r.DryRun
	d.Job = spec.Job

	length := spec.Length
	if from, to := spec.Job.Disks[src].Offset, spec.Job.Disks[dst].Offset; spec.Shards > 0 {
		length = 0
	} else if length < 0 { // the range runs to the source's end, and so over the start of a destination behind it
		length = to - from + 1
	}
	return &Pass{Decision: d, Ends: ends, job: j, spec: &spec}, vetUnopened(&d, &spec.Job, ends, length, true)
}

// Continue plans a pass of the job that the folder holds. given has the disks that are named
// anew, whose commands are to run in here. It fills in the Disks, Dir, Overtaken and Unsure of the request.
func (j *Job) Continue(r Request, given [2]*transport.Endpoint, here string) (*Pass, error) {
	if _, err := j.Load(); err != nil {
		return nil, err
	}
	for side, end := range given {
		if end != nil {
			r.Disks[side] = journal.Disk{Words: end.Address(), Name: end.String()}
		}
	}
	if r.Unsure = transport.Address(r.Disks[src].Words).Vague(); j.movesDir(given) {
		r.Dir = here
	}
	if roster := j.options.Roster; roster != nil {
		r.Overtaken = roster.Overtaken(j.Dir(), j.state.Job.ID)
	}
	d, err := Decide(j.state, r)
	if err != nil {
		return nil, err
	}
	p := &Pass{Decision: d, job: j}
	for side, end := range given {
		if err := p.resolve(transport.Side(side), end); err != nil {
			return nil, err
		}
	}
	return p, vetUnopened(&d, &d.Job, p.Ends, d.Job.Length, false)
}

// movesDir reports whether commands that are given anew run where they were typed.
// All of a job's commands share one folder, so one that stays keeps them all there.
func (j *Job) movesDir(given [2]*transport.Endpoint) bool {
	course := &j.state.Course
	for side, end := range given {
		for _, disk := range []journal.Disk{j.state.Job.Disks[side], course.Sync.Disks[side], course.Check.Disks[side]} {
			if stays := transport.Address(disk.Words); end == nil && stays.IsCommand() && !stays.Withheld() && j.distrust == nil {
				return false
			}
		}
	}
	return slices.ContainsFunc(given[:], func(end *transport.Endpoint) bool { return end != nil && end.IsCommand() })
}

// resolve finds a side's endpoint: the one given anew, or else the journal's.
func (p *Pass) resolve(side transport.Side, given *transport.Endpoint) error {
	d := &p.Decision
	if given != nil {
		// A slip of the finger is not a request to be recorded.
		if _, err := os.Stat(given.Path()); side == src && d.needs(src) && given.Path() != "" && errors.Is(err, fs.ErrNotExist) {
			return differs("the source %s does not exist, so nothing has changed", given)
		}
		p.Ends[side] = *given
		return nil
	}
	if !d.Uses[side] {
		return nil
	}
	disk := d.Job.Disks[side]
	end, why := transport.Address(disk.Words).Endpoint()
	switch distrust := p.job.distrust; {
	case transport.Address(disk.Words).Withheld():
		why = fmt.Errorf("the %s's command or URL has a secret, which the journal does not keep", side)
	case why != nil:
		why = fmt.Errorf("the journal's %s is unusable: %w", side, why)
	case distrust != nil && end.IsCommand():
		why = fmt.Errorf("not running the %s's command from this journal: %w", side, distrust)
	case distrust != nil && end.Host() != "":
		why = fmt.Errorf("not logging in at the %s's host from this journal: %w", side, distrust)
	default:
		p.Ends[side] = end
		return nil
	}
	if d.needs(side) {
		return &AddressError{Side: side, Disk: disk, why: why}
	}
	d.Uses[side], d.warnings = false, append(d.warnings, uncheckedWarning(side, why))
	return nil
}
