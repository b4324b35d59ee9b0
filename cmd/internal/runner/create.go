package runner

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// Create makes a job and works on it. With --resume it may find it made.
func (r *Runner) Create(flags *options.NewJob, work Work) report.Outcome {
	t := r.newTenure(work)
	t.ends = [2]transport.Endpoint{flags.Source.Endpoint, flags.Destination.Endpoint}
	return t.finish(t.create(flags))
}

func (t *tenure) create(flags *options.NewJob) error {
	spec := specOf(flags, t.ends)
	if err := t.checkNew(&spec, flags.Resume); err != nil {
		return err
	}
	if err := t.acquireFor(&spec, flags); err != nil {
		return err
	}
	switch {
	case !t.folder.HasJob() || flags.Restart:
	case flags.Resume:
		return t.continueSame(&spec, flags)
	default:
		return t.refuseJob("%q already holds a job")
	}

	request, err := t.request(spec.Job.Options)
	if err != nil {
		return err
	}
	if t.decision, err = recovery.Decide(nil, request); err != nil {
		return err
	}
	spec.Job.Options, spec.Intent = request.Options, t.decision.Intent
	spec.Intent.Used = t.Flags.DestinationIsZero && t.followsUnfinished(&spec.Job)
	if err := t.checkWork(); err != nil {
		return err
	}
	// The first byte is known to be ours, and a server that admits one client would keep us from learning more.
	if spec.Shards == 0 && spec.Length != 0 {
		if err := t.lockDestination(spec.Job.Disks[transport.Destination].Offset, 1); err != nil {
			return err
		}
	}
	spec.Approve = t.approve
	t.job = spec.Job
	return t.run(func() error {
		t.listen()
		return t.session.Start(spec)
	})
}

// refuseJob turns down a new job because the folder, which format names, holds one.
func (t *tenure) refuseJob(format string) error {
	dir := t.folder.Dir()
	err := t.folder.Close() // to be able to look at it
	t.folder = nil
	return errors.Join(exit.Advise(exit.Refuse(format, dir), t.waysOn(dir)...), err)
}

func specOf(flags *options.NewJob, ends [2]transport.Endpoint) recovery.Spec {
	spec := recovery.Spec{Length: -1, Shard: flags.Shard.Index, Shards: flags.Shard.Count, NoClobber: flags.NoClobber}
	job := &spec.Job
	job.Created, job.BlockSize = time.Now(), journal.BlockSize
	job.ID = job.Created.Format("20060102-150405-") + strings.ToLower(rand.Text()[:6])
	job.Dir, _ = os.Getwd() // if it is gone, commands run wherever the process does
	job.Ranged = flags.Length != nil || spec.Shards > 0
	for side, offset := range []*options.Size{flags.SourceOffset, flags.DestinationOffset} {
		job.Disks[side] = journal.Disk{Words: status.DiskWords(ends[side]), Name: ends[side].String()}
		if offset != nil {
			job.Disks[side].Offset, job.Ranged = int64(*offset), true
		}
	}
	if flags.Length != nil {
		spec.Length = int64(*flags.Length)
	}
	job.Options = map[string]string{rangeKey: fmt.Sprintf("from %d to %d, length %d, shard %d/%d",
		job.Disks[transport.Source].Offset, job.Disks[transport.Destination].Offset, spec.Length, spec.Shard, spec.Shards)}
	return spec
}

// acquireFor takes the folder that was named, else that of the job of these disks
// and this range, else a new one.
func (t *tenure) acquireFor(spec *recovery.Spec, flags *options.NewJob) (err error) {
	if named := t.Flags.Journal.Journal; named != "" {
		dir, err := query.Folder(named)
		if err == nil {
			err = t.acquire(dir, true)
		}
		return err
	}
	twin := t.twin(spec)
	if twin.Job == nil {
		err = t.acquire(t.List.JournalFor(spec.Job.ID), true)
		if errors.Is(err, journal.ErrForeign) {
			return exit.Advise(err, "The journal cannot be kept in "+text.Quote(t.List.Root())+". Give --journal DIR, or set XDG_STATE_HOME.")
		}
		return err
	}
	switch err = t.acquire(twin.Dir, true); {
	case err != nil || !t.folder.HasJob():
	case flags.Resume || flags.Restart:
		t.announce(twin)
	default:
		err = t.refuseJob("the job in %q has the same disks and range")
	}
	return err
}

// twin finds the job of these disks and this range: one that is unfinished, or
// that holds clients' writes.
func (t *tenure) twin(spec *recovery.Spec) query.Choice {
	if t.piped() {
		return query.Choice{}
	}
	for _, entry := range t.List.Entries() {
		if entry.Finished && !entry.Served || difference(&entry.Job, spec) != "" || !entry.Present() {
			continue
		}
		s, live, err := status.Status{}, journal.Owned(entry.Dir), error(nil)
		if !live {
			s, live, err = query.Brief(t.List, entry.Dir, control.Request{})
		}
		unfinished := s.State != status.Complete || s.Pending != ""
		if live || err != nil || s.Job == entry.Job.ID && (unfinished || entry.Served && query.HoldsWrites(t.List, entry.Dir)) {
			return query.Choice{Dir: entry.Dir, Job: &entry.Job}
		}
	}
	return query.Choice{}
}

// continueSame is --resume on a folder that holds a job.
func (t *tenure) continueSame(spec *recovery.Spec, flags *options.NewJob) error {
	if err := t.open(); err != nil {
		return err
	}
	if what := difference(&t.job, spec); what != "" {
		return exit.Advise(exit.Refuse("the job in %q has another %s", t.folder.Dir(), what),
			fmt.Sprintf("It copies %s to %s.", t.job.Disks[transport.Source].Name, t.job.Disks[transport.Destination].Name),
			"Use another --journal. For a server that has moved, use resume with --source or --destination.",
			startAgain(t.folder.Dir(), t.found.HasClientWrites()))
	}
	return t.attach(options.Moves{Source: flags.Source, Destination: flags.Destination})
}
