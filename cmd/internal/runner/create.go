package runner

import (
	"cmp"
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
	h := r.newHolder(work)
	h.ends = [2]transport.Endpoint{flags.Source.Endpoint, flags.Destination.Endpoint}
	return h.finish(h.create(flags))
}

func (h *holder) create(flags *options.NewJob) error {
	spec := specOf(flags, h.ends)
	if err := h.checkNew(&spec, flags.Resume); err != nil {
		return err
	}
	if err := h.acquireFor(&spec, flags); err != nil {
		return err
	}
	switch {
	case !h.folder.HasJob() || flags.Restart:
	case flags.Resume:
		return h.continueSame(&spec, flags)
	default:
		return h.refuseJob("%q already holds a job")
	}

	if err := h.decideNew(&spec); err != nil {
		return err
	}
	spec.Intent.Used = h.Flags.DestinationIsZero && h.followsUnfinished(&spec.Job)
	// The first byte is known to be ours, and a server that admits one client would keep us from learning more.
	if spec.Shards == 0 && spec.Length != 0 {
		if err := h.lockDestination(spec.Job.Disks[transport.Destination].Offset, 1); err != nil {
			return err
		}
	}
	spec.Approve = h.approve
	return h.run(func() (recovery.Report, error) {
		h.listen()
		if err := h.session.Start(spec); err != nil {
			return recovery.Report{}, err
		}
		return h.do()
	})
}

// decideNew completes the description of a new job with what is asked of it.
func (h *holder) decideNew(spec *recovery.Spec) error {
	request, err := h.request(spec.Job.Options)
	if err != nil {
		return err
	}
	if h.decision, err = recovery.Decide(nil, request); err != nil {
		return err
	}
	spec.Job.Options, spec.Job.Bitmap, spec.Intent = request.Options, h.decision.Bitmap, h.decision.Intent
	spec.Changed, spec.Used, spec.DryRun = request.Changed, request.Used, request.DryRun
	h.job = spec.Job
	return h.checkWork()
}

// refuseJob turns down a new job because the folder, which format names, holds one.
func (h *holder) refuseJob(format string) error {
	dir := h.folder.Dir()
	err := cmp.Or(h.real, h.folder).Close() // to be able to look at it
	h.folder, h.real = nil, nil
	return errors.Join(exit.Advise(exit.Refuse(format, dir), h.waysOn(dir)...), err)
}

func specOf(flags *options.NewJob, ends [2]transport.Endpoint) recovery.Spec {
	spec := recovery.Spec{Length: -1, Shard: flags.Shard.Index, Shards: flags.Shard.Count, NoClobber: flags.NoClobber}
	spec.MeantRaw = [2]bool{flags.Source.FormatGiven, flags.Destination.FormatGiven}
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
func (h *holder) acquireFor(spec *recovery.Spec, flags *options.NewJob) (err error) {
	if named := h.Flags.Journal.Journal; named != "" {
		dir, err := query.Folder(named)
		if err == nil {
			err = h.acquire(dir, true)
		}
		return err
	}
	twin := h.twin(spec)
	if twin.Job == nil {
		err = h.acquire(h.List.JournalFor(spec.Job.ID), true)
		if errors.Is(err, journal.ErrForeign) {
			return exit.Advise(err, "The journal cannot be kept in "+text.Quote(h.List.Root())+". Give --journal DIR, or set XDG_STATE_HOME.")
		}
		return err
	}
	// Such writes are given up only by one who names their job.
	guarded := flags.Restart && query.HoldsWrites(h.List, twin.Dir)
	switch err = h.acquire(twin.Dir, true); {
	case err != nil || !h.folder.HasJob():
	case guarded:
		err = errClientsWrote(twin.Dir)
	case flags.Resume || flags.Restart:
		h.announce(twin)
	default:
		err = h.refuseJob("the job in %q has the same disks and range")
	}
	return err
}

// twin finds the job of these disks and this range: one that is unfinished, or
// that holds clients' writes.
func (h *holder) twin(spec *recovery.Spec) query.Choice {
	if h.piped() {
		return query.Choice{}
	}
	for _, entry := range h.List.Entries() {
		if entry.Finished && !entry.Served || difference(&entry.Job, spec) != "" || !entry.Present() {
			continue
		}
		s, live, err := status.Status{}, journal.Owned(entry.Dir), error(nil)
		if !live {
			s, live, err = query.Brief(h.List, entry.Dir, control.Request{})
		}
		unfinished := s.State != status.Complete || s.Pending != ""
		if live || err != nil || s.Job == entry.Job.ID && (unfinished || entry.Served && query.HoldsWrites(h.List, entry.Dir)) {
			return query.Choice{Dir: entry.Dir, Job: &entry.Job}
		}
	}
	return query.Choice{}
}

// continueSame is --resume on a folder that holds a job.
func (h *holder) continueSame(spec *recovery.Spec, flags *options.NewJob) error {
	if err := h.open(); err != nil {
		return err
	}
	if what := difference(&h.job, spec); what != "" {
		return exit.Advise(exit.Refuse("the job in %q has another %s", h.folder.Dir(), what),
			fmt.Sprintf("It copies %s to %s.", h.job.Disks[transport.Source].Name, h.job.Disks[transport.Destination].Name),
			"Use another --journal. For a server that has moved, use resume with --source or --destination.",
			startAgain(h.folder.Dir(), h.found.HasClientWrites()))
	}
	return h.attach(options.Moves{Source: flags.Source, Destination: flags.Destination})
}
