package recovery

import (
	"errors"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// GroupState is a group at one moment. Nothing that it points to may be changed.
type GroupState struct {
	// Record is nil until there is a group.
	Record *journal.Group
	// Jobs are by member, with nil for one that has none yet.
	Jobs []*journal.State

	// Progress is that of the member Active, or nil while no job is at work.
	Progress *scheduler.Progress
	Active   int
	Outlook  Outlook
}

// Outlook is what a group that is to end with its guest off expects of its next pass. It is zero until a pass has been timed.
type Outlook struct {
	// Took is the time of the last pass, and Takes that to expect of the next.
	Took, Takes time.Duration
	// ChangedBytesPerSecond is how fast the guest has dirtied its disks during the last pass, as far as that is tracked.
	ChangedBytesPerSecond int64
}

// Finished reports whether all that was asked is copied, as of one instant.
func (s *GroupState) Finished() bool {
	return !s.Record.Asked && !slices.ContainsFunc(s.Jobs, func(job *journal.State) bool { return job == nil || !job.Finished() })
}

// InPass reports whether a member's job has entered the group's last pass.
func (s *GroupState) InPass(member int) bool {
	return s.Jobs[member] != nil && s.Jobs[member].Job.Pass > s.Record.Members[member].Before
}

// started reports whether any destination may have been written to.
func (s *GroupState) started() bool {
	return slices.ContainsFunc(s.Jobs, func(job *journal.State) bool { return job != nil })
}

// Look returns the group as far as its journals have synced it.
func (g *Group) Look() GroupState {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.state
	if s.Jobs = slices.Clone(s.Jobs); g.session != nil {
		if s.Progress = new(g.session.Progress()); g.session.State() != nil {
			s.Jobs[s.Active] = g.session.State()
		}
	}
	return s
}

func (g *Group) change(change func(*GroupState)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change(&g.state)
}

// memberID tells a member's job from one that an earlier group has left in its folder.
func memberID(record *journal.Group, member int) string {
	return record.ID + "-" + record.Members[member].Name
}

// hold takes the members' folders, and reads their jobs.
func (g *Group) hold(record *journal.Group) error {
	state := GroupState{Record: record, Jobs: make([]*journal.State, len(record.Members))}
	for i := range record.Members {
		job, err := open(g.memberOptions(record, i))
		if err != nil {
			return err
		}
		if g.jobs = append(g.jobs, job); !job.Exists() {
			continue
		}
		if _, err := job.Load(); err != nil {
			return err
		}
		if err := job.unload(); err != nil {
			return err
		}
		if job.State().Job.ID == memberID(record, i) {
			state.Jobs[i] = job.State()
		}
	}
	g.change(func(s *GroupState) { *s = state })
	return nil
}

func (g *Group) memberOptions(record *journal.Group, member int) Options {
	options := Options{Dir: journal.MemberDir(g.Dir(), member), Create: true, Unshared: g.options.Unshared}
	if g.options.Roster != nil {
		options.Roster = memberRoster{g.options.Roster, g.Dir(), record.ID}
	}
	return options
}

// memberRoster is the user's list, which has a group in place of its jobs, as one of those sees it.
type memberRoster struct {
	Roster
	dir, id string
}

func (r memberRoster) Jobs() []Listed {
	return slices.DeleteFunc(r.Roster.Jobs(), func(job Listed) bool { return job.Job.ID == r.id })
}

func (r memberRoster) Overtaken(_, _ string) string { return r.Roster.Overtaken(r.dir, r.id) }

// InspectGroup reads the group in dir, or fails with journal.ErrBusy while a process has it.
func InspectGroup(dir string) (state GroupState, err error) {
	err = journal.InspectGroup(dir, func(record *journal.Group) error {
		state = GroupState{Record: record, Jobs: make([]*journal.State, len(record.Members))}
		for i := range record.Members {
			err := journal.Inspect(journal.MemberDir(dir, i), func(store *journal.Store) error {
				if job := store.State(); job.Job.ID == memberID(record, i) {
					state.Jobs[i] = job
				}
				return nil
			})
			if err != nil && !errors.Is(err, journal.ErrNoJob) {
				return err
			}
		}
		return nil
	})
	return state, err
}
