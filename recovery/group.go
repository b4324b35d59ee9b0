package recovery

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Group is a folder that this process holds, with the jobs of a VM's disks that it has or is to
// have. Look and SetRate belong to any goroutine, and the other methods to one.
type Group struct {
	options  Options
	folder   *journal.Folder
	jobs     []*Job // by member
	vm       transport.VM
	distrust error
	// void marks a new group that has come to nothing.
	void bool

	mu      sync.Mutex
	state   GroupState
	session *Session // of the member state.Active
	rate    *int64
}

// GroupSpec describes a new group.
type GroupSpec struct {
	// Job needs its ID, Created and Dir, and the Words and Name of the VM and of the destinations' pattern.
	Job    journal.Job
	Source transport.Endpoint
	// Destinations returns one for each of the VM's disks, or refuses them.
	Destinations func(disks []transport.VMDisk) ([]transport.Endpoint, error)
	// NoClobber and MeantRaw are as in Spec, for every destination.
	NoClobber, MeantRaw bool
}

// GroupRequest is what is asked of a group.
type GroupRequest struct {
	// Verb is any but Serve.
	Verb Verb
	// Options replace the group's.
	Options map[string]string
	// Final has Run or Sync end with the guest off. The guest is asked to shut
	// down once the last pass is expected to take no longer than MaxDowntime.
	Final       bool
	MaxDowntime time.Duration
}

// GroupSettings say how a group is run. Ready and Wrote of its Settings are not used.
type GroupSettings struct {
	Settings
	// Scratch is as in transport.VMConfig.
	Scratch string
	// Mode and MustCreate are as in Spec, for a member's new job.
	Mode       fs.FileMode
	MustCreate bool
	// Foresaw, if set, hears of each new Outlook.
	Foresaw func(Outlook)
	// Recorded, if set, is called once the folder holds the group, and before anything is made in the VM. Its error ends the request.
	Recorded func(*journal.Group) error
}

// OpenGroup takes a group's folder, or fails with journal.ErrBusy. It makes no scratch copy.
func OpenGroup(options Options) (*Group, error) {
	folder, err := journal.Acquire(options.Dir, options.Create)
	if err != nil {
		return nil, err
	}
	if folder.HasJob() && !folder.HasGroup() {
		return nil, errors.Join(refuse("%q holds the job of a single disk: forget that first, or use another folder", options.Dir), folder.Close())
	}
	g := &Group{options: options, folder: folder}
	if g.Exists() {
		g.distrust = distrust(options.Dir, options.Unshared)
	}
	return g, nil
}

// Dir is the group's folder.
func (g *Group) Dir() string { return g.folder.Dir() }

// Exists reports whether the folder holds a group, readable or not.
func (g *Group) Exists() bool { return g.folder.HasGroup() }

// Record reads the group's own record. It refuses one that someone else
// could have written, since that names hosts, commands and a monitor.
func (g *Group) Record() (*journal.Group, error) {
	record, err := g.folder.ReadGroup()
	if err == nil && g.distrust != nil {
		return nil, refuse("not taking a VM from the journal in %q: %w", g.Dir(), g.distrust)
	}
	return record, err
}

// Load reads the group and its jobs.
func (g *Group) Load() error {
	record, err := g.Record()
	if err != nil {
		return err
	}
	return g.hold(record)
}

// Start makes a new group in place of any that the folder holds, and carries out its first request. Until
// a destination is written to, a failure leaves no new group, and until the VM has answered the old one stays.
func (g *Group) Start(ctx context.Context, spec GroupSpec, r GroupRequest, settings GroupSettings) (Report, error) {
	record := &journal.Group{
		ID: spec.Job.ID, Created: spec.Job.Created, Dir: spec.Job.Dir, Options: r.Options, Disks: spec.Job.Disks,
		Adopts: r.Verb == Sync, NoClobber: spec.NoClobber, MeantRaw: spec.MeantRaw, Asked: true, Move: journal.Move{Asked: r.Final},
	}
	var err error
	if g.vm, err = openVM(spec.Source, record, settings); err != nil {
		return Report{}, err
	}
	seen, err := g.vm.Describe(ctx)
	if ctx.Err() != nil {
		return Report{}, scheduler.ErrStopped
	} else if err != nil {
		return Report{}, asRefusal(fmt.Errorf("cannot reach the VM: %w", err))
	}
	if record.Members, err = enrol(seen.Disks, spec.Destinations); err != nil {
		return Report{}, err
	}
	if err := g.supplant(ctx, record, settings); err != nil {
		return Report{}, err
	}
	report, err := g.do(ctx, r, settings)
	if state := g.Look(); err != nil && !state.started() && !state.Record.Standing && g.Release(context.WithoutCancel(ctx), settings) == nil {
		g.change(func(s *GroupState) { *s = GroupState{} })
		g.void = true
	}
	return report, err
}

// supplant records a new group, and takes away what an earlier one has left.
func (g *Group) supplant(ctx context.Context, record *journal.Group, settings GroupSettings) error {
	if g.Exists() {
		earlier := Group{folder: g.folder, distrust: g.distrust}
		if err := errors.Join(earlier.Release(ctx, settings), earlier.letGo()); err != nil && settings.Noted != nil {
			settings.Noted(journal.Note{Time: time.Now(), Topic: "warning", Text: fmt.Sprintf("the earlier job may have left its bitmaps in the VM: %v", err)})
		}
	}
	if err := g.folder.RemoveMembers(); err != nil {
		return err
	}
	if err := g.folder.WriteGroup(record); err != nil {
		return err
	}
	return g.hold(record)
}

// Continue carries out a request about the group that Load has read.
func (g *Group) Continue(ctx context.Context, r GroupRequest, settings GroupSettings) (Report, error) {
	if err := g.reach(g.Look().Record, settings); err != nil {
		return Report{}, err
	}
	return g.do(ctx, r, settings)
}

func (g *Group) do(ctx context.Context, r GroupRequest, settings GroupSettings) (Report, error) {
	state := g.Look()
	if settings.Recorded != nil {
		if err := settings.Recorded(state.Record); err != nil {
			return Report{}, err
		}
	}
	disks := &members{Group: g, settings: settings, options: r.Options}
	if r.Verb == Verify || r.Verb != Sync && !r.Final && state.Record.Verifying {
		return disks.verify(ctx)
	}
	p := &pilot{
		vm: g.vm, disks: disks, record: state.Record, store: g.store, tuning: settings.Tuning, within: settings.ConnectWithin,
		noted: settings.Noted, now: time.Now, sleep: sleep, watch: watchEvery,
	}
	p.foresaw = func(outlook Outlook) {
		if g.change(func(s *GroupState) { s.Outlook = outlook }); settings.Foresaw != nil {
			settings.Foresaw(outlook)
		}
	}
	return p.do(ctx, r)
}

func (g *Group) store(record *journal.Group) error {
	err := g.folder.WriteGroup(record)
	if err == nil {
		g.change(func(s *GroupState) { s.Record = record })
	}
	return err
}

func openVM(source transport.Endpoint, record *journal.Group, settings GroupSettings) (transport.VM, error) {
	vm, err := transport.OpenVM(source, transport.VMConfig{
		Job: record.ID, Scratch: settings.Scratch, Dir: record.Dir, Remote: settings.Transport.Remote, Timeout: settings.Tuning.Timeout,
	})
	if err != nil {
		return nil, refuse("%w", err)
	}
	return vm, nil
}

func (g *Group) reach(record *journal.Group, settings GroupSettings) error {
	if g.vm != nil {
		return nil
	}
	source, err := transport.Address(record.Disks[src].Words).Endpoint()
	if err != nil {
		return refuse("the journal's VM is unusable: %w", err)
	}
	g.vm, err = openVM(source, record, settings)
	return err
}

// Release takes all that the group has made out of the VM, in one attempt. A later pass would go by checksums.
func (g *Group) Release(ctx context.Context, settings GroupSettings) error {
	record, err := g.Record()
	if err == nil {
		err = g.reach(record, settings)
	}
	if err != nil {
		return err
	}
	return g.vm.Remove(ctx)
}

// SetRate changes the cap on payload bytes a second, for this pass and all that follow.
func (g *Group) SetRate(bytesPerSecond int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.rate = &bytesPerSecond; g.session != nil {
		g.session.SetRate(bytesPerSecond)
	}
}

func (g *Group) letGo() (err error) {
	if g.vm != nil {
		_ = g.vm.Close() // it changes nothing in the VM
	}
	for _, job := range g.jobs {
		err = errors.Join(err, job.Close())
	}
	g.vm, g.jobs = nil, nil
	return err
}

// Close lets go of the group.
func (g *Group) Close() error {
	if g.void {
		return g.Remove()
	}
	return errors.Join(g.letGo(), g.folder.Close())
}

// Remove is Close, and deletes the journals. Release comes first, if the VM is to be left clean.
func (g *Group) Remove() error { return errors.Join(g.letGo(), g.folder.Remove()) }
