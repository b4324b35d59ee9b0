package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"sync"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Spec describes a new job.
type Spec struct {
	// Job needs its ID, Dir, Options, BlockSize and Ranged, and each disk's
	// Words, Name and Offset.
	Job journal.Job
	// Length is that of the range, or -1 for all up to the source's end.
	Length int64
	// Shard picks one of Shards parts of the range, unless Shards is 0.
	Shard, Shards int64
	NoClobber     bool
	// MustCreate refuses a destination that exists, since options were given for its creation.
	MustCreate bool
	// Mode is transport.Config.Mode.
	Mode fs.FileMode
	// Unnamed says that the user has not named the job that Job.Start is to replace, and so has not given up its clients' writes.
	Unnamed bool
	// MeantRaw, by side, spares the warning that a disk looks like an image.
	MeantRaw [2]bool
	// Intent is that of the Decision about the new job.
	Intent journal.Course
	// Changed, Used and DryRun are those of its Request, and Job.Bitmap is its Bitmap.
	Changed, Used *Ranges
	DryRun        bool
	// Approve, if set, sees the job with its final range just before it is
	// recorded, and may refuse it.
	Approve func(*journal.Job) error
}

const (
	// connectWithin leaves room for the process to start and end within 5 s.
	connectWithin = 4500 * time.Millisecond
	clobberBytes  = 1 << 20
	// maxLength keeps every offset and its block clear of overflow.
	maxLength = math.MaxInt64 - 4*journal.BlockSize
)

// Start makes a new job in place of whatever the folder holds. If it refuses or
// cannot connect, no disk and no earlier job has changed.
func (s *Session) Start(spec Spec) error {
	// The store is made while the handshakes run, unless that would delete a job
	// which a refusal must leave alone.
	create, early := sync.OnceValues(s.config.Folder.Create), !s.config.Folder.HasJob()
	if s.replacing = !early; early {
		s.config.Spawn(func() { _, _ = create() }) // the second call collects the result
	}
	events, err := s.examine(&spec)
	// A store that was made for nothing still has to be closed.
	if err == nil || early {
		var failure error
		if s.store, failure = create(); err == nil {
			err = failure
		}
	}
	if err != nil {
		return err
	}
	s.loop.Attach(s.store)
	s.fresh, s.dry, s.scratch = true, spec.DryRun, spec.DryRun
	course := spec.Intent
	if err := s.takeLists(&course.Lists, spec.Changed, spec.Used); err != nil {
		return err
	}
	if to := s.loop.Info(dst); course.Adopts && !to.Missing {
		course.Inherited = max(to.Size-s.job.Disks[dst].Offset, 0)
	}
	course.Stamps[src], course.Used = s.sourceStamp(), course.Used || !early
	if course.Used && s.config.Tuning.DestinationIsZero && !s.loop.Info(dst).Missing {
		events = append(events, s.note("warning", "an earlier job may have written to the destination, so zeroes are written in spite of --destination-is-zero"))
	}
	return s.conclude(s.enter(course.Lists, func(c *journal.Course) { *c = course }, append(events, s.note("started", "started a job of %s", s.describe()))...))
}

var firstContact = scheduler.Plan{Sides: [2]scheduler.Scrutiny{scheduler.AnyDisk, scheduler.AnyDisk}, ConnectWithin: connectWithin}

// connect reaches the disks of a new job.
func (s *Session) connect(spec Spec) error {
	s.warnOfPiece(&spec.Job.Disks[src])
	if err := s.loop.Run(firstContact); err != nil {
		return asRefusal(err)
	}
	from, to := s.loop.Info(src), s.loop.Info(dst)
	s.job = spec.Job
	s.job.Created, s.job.Pass = s.config.Now(), 1
	s.job.Piped = from.Medium == transport.Stream || to.Medium == transport.Stream
	s.job.Disks[src].Size, s.job.Disks[dst].Size = from.Size, to.Size
	s.job.Prepared = to.Medium != transport.File && !to.Missing
	return nil
}

// examine connects, settles the job's range, and returns warnings about it.
func (s *Session) examine(spec *Spec) ([]journal.Event, error) {
	if err := s.connect(*spec); err != nil {
		return nil, err
	}
	prepare, from, to := firstContact, s.loop.Info(src), s.loop.Info(dst)
	if err := s.settleRange(*spec, from, to); err != nil {
		return nil, err
	}
	if err := cmp.Or(s.vet(*spec, from, to), s.vetCreation(*spec, to)); err != nil {
		return nil, err
	}
	if spec.Shards > 0 {
		s.narrowToShard(spec.Shard, spec.Shards)
	}

	var head []byte
	header, reads := s.readHeaders(spec.MeantRaw)
	prepare.Chores = append([]transport.Op{s.lock()}, reads...)
	if spec.NoClobber && to.Size > 0 {
		// Each shard looks at its own range, since the others may have begun.
		start, length := s.job.Disks[dst].Offset, to.Size
		if s.job.Ranged {
			length = max(min(s.job.Length, to.Size-start), 0)
		}
		if head = make([]byte, min(clobberBytes, length)); len(head) > 0 {
			prepare.Chores = append(prepare.Chores, read(dst, start, head))
		}
	}
	if err := s.loop.Run(prepare); err != nil {
		return nil, asRefusal(err)
	}
	if err := s.occupy(); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(head, func(b byte) bool { return b != 0 }) {
		return nil, refuse("the destination holds data in its first MiB, and --no-clobber is set")
	}
	if s.config.Tuning.DestinationIsZero && slices.ContainsFunc(s.neighbours(), func(other Listed) bool { return !other.Finished }) {
		spec.Intent.Used = true
	}
	if err := s.begin(spec.Intent.Lists, spec.Approve); err != nil {
		return nil, err
	}
	return append(s.warnings(header), s.modeWarnings(spec.Mode)...), nil
}

func (s *Session) describe() string {
	if s.job.Unbounded {
		return "unknown size"
	}
	return fmt.Sprintf("%d bytes", s.job.Length)
}

func read(side transport.Side, offset int64, buf []byte) transport.Op {
	return transport.Op{Kind: transport.Read, Side: side, Offset: offset, Length: int64(len(buf)), Buf: buf}
}

// asRefusal classifies a failure from before there is a job to resume.
func asRefusal(err error) error {
	switch {
	case errors.Is(err, transport.ErrBusy), errors.Is(err, scheduler.ErrStopped), errors.Is(err, scheduler.ErrDiffers):
		return err
	case errors.Is(err, transport.ErrUnusable):
		return reclassify(ErrRefused, err)
	}
	return reclassify(scheduler.ErrUnreachable, err)
}

func (s *Session) vet(spec Spec, from, to transport.Info) error {
	switch {
	case spec.NoClobber && (to.Medium == transport.File || isImage(&s.job.Disks[dst])) && !to.Missing && spec.Shards == 0:
		return refuse("the destination file exists, and --no-clobber is set")
	case s.config.Tuning.Offload == scheduler.OffloadAlways && (from.Medium != transport.File || to.Medium != transport.File):
		return refuse("--offload always needs a regular file on both sides")
	case spec.Intent.Adopts && (s.job.Piped || to.Medium == transport.Null):
		return refuse("a pipe or null: cannot be synced, since both disks must be readable at any offset: use run")
	case s.job.Bitmap != "" && from.Medium != transport.Export:
		return refuse(noBitmaps)
	}
	return s.vetForWriting()
}

func (s *Session) warnings(h headers) []journal.Event {
	events := s.imageWarnings(h)
	if !s.job.Ranged && s.loop.Info(dst).Medium == transport.File {
		s.replaces = s.loop.Info(dst).Size
	}
	events = append(events, s.emptied()...)
	if s.job.Piped {
		events = append(events, s.note("warning", "a copy through a pipe cannot be resumed"))
	}
	return events
}

// emptied warns if a source of no bytes takes the place of a file that had some.
func (s *Session) emptied() []journal.Event {
	if s.job.Length > 0 || s.replaces == 0 {
		return nil
	}
	hint := ""
	if s.loop.Info(src).Medium == transport.Export {
		hint = "; some servers offer an empty export when its name is wrong or missing"
	}
	return []journal.Event{s.note("warning", "the source is empty, so the destination file loses the %d bytes that it had%s", s.replaces, hint)}
}
