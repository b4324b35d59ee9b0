package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// members runs a group's jobs for one request. They take turns, so that
// several disks need the memory of one, and one rate cap holds for them all.
type members struct {
	*Group
	settings  GroupSettings
	options   map[string]string
	connected bool
}

func (m *members) job(member int) *journal.State { return m.Look().Jobs[member] }

// copy finishes a job's pass if that is over this very endpoint, and otherwise starts one.
func (m *members) copy(ctx context.Context, member int, disk transport.PassDisk) error {
	var (
		pass *Pass
		err  error
	)
	r := Request{Verb: Resume, Options: m.options, instant: true}
	switch state := m.job(member); {
	case state == nil:
		pass, err = m.start(m.jobs[member], member, disk, false)
	case !readsFrom(state, disk.Endpoint):
		r.Verb, r.Bitmap = Sync, disk.Bitmap
		fallthrough
	default:
		pass, err = m.jobs[member].Continue(r, [2]*transport.Endpoint{src: &disk.Endpoint}, "")
	}
	if err == nil {
		_, err = m.run(ctx, member, pass)
	}
	return m.named(member, err)
}

// readsFrom reports whether the pass that a job was asked for last has this source.
func readsFrom(state *journal.State, source transport.Endpoint) bool {
	words := state.Job.Disks[src].Words
	if state.Course.Sync.Asked {
		words = state.Course.Sync.Disks[src].Words
	}
	return slices.Equal(words, source.Address())
}

func (m *members) start(job *Job, member int, disk transport.PassDisk, dry bool) (*Pass, error) {
	record := m.Look().Record
	destination, err := transport.Address(record.Members[member].Destination.Words).Endpoint()
	if err != nil {
		return nil, refuse("the journal's destination is unusable: %w", err)
	}
	r := Request{Verb: Run, Options: m.options, DryRun: dry, instant: true}
	if record.Adopts {
		r.Verb = Sync
	}
	return job.Start(r, Spec{
		Job:    journal.Job{ID: memberID(record, member), Dir: record.Dir, BlockSize: journal.BlockSize},
		Length: -1, NoClobber: record.NoClobber, MeantRaw: [2]bool{true, record.MeantRaw},
		Mode: m.settings.Mode, MustCreate: m.settings.MustCreate,
	}, [2]transport.Endpoint{disk.Endpoint, destination})
}

// rehearse takes a member that has no job through the gates of a new one, and writes nothing.
func (m *members) rehearse(ctx context.Context, member int, disk transport.PassDisk) error {
	job, err := open(Options{Scratch: true, Roster: m.jobs[member].options.Roster})
	if err != nil {
		return err
	}
	pass, err := m.start(job, member, disk, true)
	if err == nil {
		pass.Decision.steps = nil // its data need not be counted
		settings := m.settings.Settings
		settings.Noted, settings.Connected = nil, nil
		_, err = runUntil(ctx, pass, settings, func(*Session) {})
	}
	return m.named(member, errors.Join(err, job.Close()))
}

// recall makes sure that a finished copy is still there, and finishes a verification of it.
func (m *members) recall(ctx context.Context, member int) error {
	_, err := m.ask(ctx, member, Resume)
	return err
}

func (m *members) ask(ctx context.Context, member int, verb Verb) (report Report, err error) {
	pass, err := m.jobs[member].Continue(Request{Verb: verb, Options: m.options, instant: true}, [2]*transport.Endpoint{}, "")
	if err == nil {
		report, err = m.run(ctx, member, pass)
	}
	return report, m.named(member, err)
}

// verify checks each copy against its job's checksums. The Report has the disks end to end.
func (m *members) verify(ctx context.Context) (Report, error) {
	var (
		all     Report
		damaged error
		start   int64
	)
	state := m.Look()
	if err := m.noteVerifying(state.Finished()); err != nil {
		return Report{}, err
	}
	for i, job := range state.Jobs {
		if job == nil {
			all.UnconfirmedBytes += state.Record.Members[i].Size
			start += state.Record.Members[i].Size
			continue
		}
		report, err := m.ask(ctx, i, Verify)
		switch {
		case report.Finished && errors.Is(err, scheduler.ErrDiffers):
			damaged = errors.Join(damaged, err)
		case err != nil && (!report.Finished || job.Finished() || isStop(err)):
			return Report{}, errors.Join(damaged, err)
		}
		all.CheckedBytes += report.CheckedBytes
		all.UnconfirmedBytes += report.UnconfirmedBytes
		for _, bytes := range report.Damaged {
			all.Damaged = append(all.Damaged, journal.Span{Start: start + bytes.Start, End: start + bytes.End})
		}
		start += job.Job.Length
	}
	if err := m.noteVerifying(false); err != nil {
		return Report{}, errors.Join(damaged, err)
	}
	all.Finished = true
	return sealVerified(&state, all, damaged)
}

// noteVerifying lets resume know of the jobs that a verification has not come to. It then starts again with the first.
func (m *members) noteVerifying(verifying bool) error {
	record := m.Look().Record.Clone()
	record.Verifying, record.Options = verifying, m.options
	return m.store(record)
}

// run returns nil only for a pass that its job has sealed.
func (m *members) run(ctx context.Context, member int, pass *Pass) (Report, error) {
	settings, name := m.settings.Settings, m.Look().Record.Members[member].Name
	if noted := settings.Noted; noted != nil {
		settings.Noted = func(note journal.Note) { noted(NoteOf(name, note)) }
	}
	if m.connected {
		settings.ConnectWithin = 0
	}
	settings.Connected = func() {
		if !m.connected && m.settings.Connected != nil {
			m.settings.Connected()
		}
		m.connected = true
	}
	report, err := runUntil(ctx, pass, settings, func(session *Session) {
		m.change(func(s *GroupState) {
			if m.session, s.Active = session, member; m.rate != nil {
				session.SetRate(*m.rate)
			}
		})
	})
	m.change(func(s *GroupState) {
		if state := m.jobs[member].State(); state != nil && state.Job.ID == memberID(s.Record, member) {
			s.Jobs[member] = state
		}
		m.session = nil
	})
	if err == nil && !report.Sealed() {
		err = errors.New("the work has ended without its last check")
	}
	return report, err
}

// runUntil stops a pass when ctx ends.
func runUntil(ctx context.Context, pass *Pass, settings Settings, ready func(*Session)) (Report, error) {
	detach := func() bool { return false }
	defer func() { detach() }()
	settings.Wrote, settings.Ready = nil, func(session *Session) error {
		if ctx.Err() != nil {
			return scheduler.ErrStopped
		}
		ready(session)
		detach = context.AfterFunc(ctx, session.Stop)
		return nil
	}
	return pass.Run(settings)
}

// NoteOf returns a note of a member's job as a line of its group's history.
func NoteOf(member string, note journal.Note) journal.Note {
	note.Text = member + ": " + cmp.Or(note.Text, note.Topic)
	return note
}

func (m *members) named(member int, err error) error {
	if err == nil || isStop(err) {
		return err
	}
	return fmt.Errorf("%s: %w", m.Look().Record.Members[member].Name, err)
}
