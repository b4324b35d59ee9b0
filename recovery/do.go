package recovery

import (
	"errors"
	"maps"
	"reflect"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Do carries out a decision about the session's job, or the one about a new job
// that Start was given. The Report is that of its verification, if it has one.
func (s *Session) Do(d Decision) (Report, error) {
	before := s.store.State()
	s.decision, s.report, s.dry, s.sealed = d, Report{}, d.Measures(), false
	s.scratch = s.scratch || s.dry
	err := s.record(before)
	for _, step := range d.steps {
		if err == nil {
			err = s.take(step)
		}
	}
	if d.Serves() {
		s.loop.Dismiss()
	}
	if err != nil && !s.connected {
		s.withdraw(before, err)
	}
	if s.fresh = false; !d.Idle() {
		err = s.conclude(err)
	}
	if d.Serves() && isStop(err) {
		err = s.endServing(err)
	} else if err == nil && d.Verifies() {
		err = s.judge()
	}
	return s.succeed(err)
}

// succeed is the only way to a Report that is sealed, and to a nil error. A dry run
// says only how things stand, and has passed the other gates.
func (s *Session) succeed(err error) (Report, error) {
	if err == nil && !s.sealed && (!s.dry || s.decision.Idle()) {
		if err = s.seal(true); !s.decision.Idle() {
			err = s.conclude(err)
		}
	}
	// What a job has left unfinished must not be written to unnoticed either.
	if unfinished := errors.Is(err, scheduler.ErrStopped) || errors.Is(err, scheduler.ErrUnfinished); unfinished && s.entered && s.connectedTo(dst) {
		_ = s.part() // the verb's own error says more
	}
	s.report.sealed = err == nil
	return s.report, err
}

func (s *Session) take(step step) error {
	switch s.sealed = false; step {
	case recall:
		return s.recall()
	case reach:
		return s.reach()
	case reread:
		return s.reread()
	case newPass:
		return s.newPass()
	case copyAll:
		return s.copyPass()
	case serveAll:
		return s.serve()
	case digest:
		return s.digest()
	case measure:
		return s.measure()
	default:
		return s.verify()
	}
}

// record makes the request durable, so that resume finishes it whatever happens next.
func (s *Session) record(before *journal.State) error {
	d := &s.decision
	var events []journal.Event
	for _, warning := range d.warnings {
		events = append(events, s.note("warning", "%s", warning))
	}
	if !s.fresh { // or Start has recorded it
		s.job = d.Job
		if err := s.settleLists(&before.Course); err != nil {
			return err
		}
		if d.Idle() && d.Intent.Hash == before.Course.Hash {
			for _, warning := range d.warnings {
				s.warn(warning)
			}
			return nil
		}
		events = append(events, d.changes(before)...)
	}
	if len(events) == 0 {
		return nil
	}
	return s.loop.Append(events...)
}

// changes returns the events that take a job from its state to what is intended.
func (d *Decision) changes(before *journal.State) (events []journal.Event) {
	if !reflect.DeepEqual(d.Intent, before.Course) {
		events = append(events, journal.Event{Kind: journal.Steer, Course: &d.Intent})
	}
	if job := before.Job; !maps.Equal(job.Options, d.Job.Options) {
		job.Options = d.Job.Options
		events = append(events, journal.Event{Kind: journal.Define, Job: &job})
	}
	if d.anew {
		events = append(events, uncheck(before)...)
	}
	return events
}

// withdraw takes back a request that was turned down, and forgets a new address
// that has led to another disk. Whatever else went wrong, the request stands.
func (s *Session) withdraw(before *journal.State, err error) {
	now := s.store.State()
	course, job := now.Course, now.Job
	switch {
	case errors.Is(err, errMisfit):
		course, job.Options = before.Course, before.Job.Options
		// An earlier process may have recorded them, when it could not reach the source.
		if course.SyncLists == now.Course.SyncLists {
			course.SyncLists, course.Sync.Bitmap = journal.Lists{}, ""
		}
		if errors.Is(err, ErrUnrelated) && course.Sync.Disks[src].Name == s.job.Disks[src].Name {
			course.Sync.Disks[src] = journal.Disk{}
		}
	case errors.Is(err, ErrRefused), errors.Is(err, transport.ErrBusy):
		course, job.Options = before.Course, before.Job.Options
	case errors.Is(err, scheduler.ErrDiffers):
		course.Sync.Disks[dst], course.Check = journal.Disk{}, journal.Order{}
	}
	if !reflect.DeepEqual(course, now.Course) || !maps.Equal(job.Options, now.Job.Options) {
		// The verb's own error says more than a failure to record this.
		_ = s.loop.Append(journal.Event{Kind: journal.Steer, Course: &course}, journal.Event{Kind: journal.Define, Job: &job})
	}
}

// ask decides on a request, with the addresses and options that Attach was given, and does it.
func (s *Session) ask(r Request) (Report, error) {
	state := s.store.State()
	r.Options = s.job.Options
	for side, disk := range s.job.Disks {
		if was := state.Job.Disks[side]; disk.Name != was.Name || !slices.Equal(disk.Words, was.Words) {
			r.Disks[side], r.Dir = disk, s.job.Dir
			r.Vouched = side == int(dst)
		}
	}
	if s.fresh = s.fresh && r.Verb != Sync && r.Verb != Verify; s.fresh {
		state = nil
	}
	d, err := Decide(state, r)
	if err != nil {
		if r.Verb == Serve {
			s.loop.Dismiss()
		}
		return Report{}, err
	}
	return s.Do(d)
}

// Copy finishes whatever was asked last. The engine must have the bitmap that
// Decide names for Resume. A complete job needs no server, and warns of one that is away.
func (s *Session) Copy() error {
	_, err := s.ask(Request{Verb: Resume, unserved: true})
	return err
}

// Serve copies while it answers clients, until it is stopped or fails. It
// returns nil if by then all is copied, and all that clients wrote is durable.
func (s *Session) Serve(lazy bool) error {
	_, err := s.ask(Request{Verb: Serve, Lazy: lazy})
	return err
}

// Sync starts a new pass over a source that may have changed, and copies it.
// With a bitmap, which the engine must have too, it reads only the blocks that
// the bitmap marks or that the last pass did not confirm.
func (s *Session) Sync(bitmap string) error {
	_, err := s.ask(Request{Verb: Sync, Bitmap: bitmap})
	return err
}

// Verify checks what is confirmed. Damage that is left is scheduler.ErrDiffers;
// otherwise, a pass that is not finished is scheduler.ErrUnfinished.
func (s *Session) Verify(options VerifyOptions) (Report, error) {
	return s.ask(Request{Verb: Verify, Check: options})
}
