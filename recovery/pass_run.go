package recovery

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Settings say how a pass is run. Every function may be nil, and is called on the goroutine of Run.
type Settings struct {
	// Transport lacks what follows from the pass: its endpoints, bitmap and folder, and how the destination is opened.
	Transport transport.Config
	Tuning    scheduler.Tuning
	// Ready is given the session before any disk is opened, to watch it, stop it or hand it clients. Its error ends the pass.
	Ready func(*Session) error
	// Wrote hears of each write to the destination, by its offset there.
	Wrote func(offset int64)
	// These are as in Config. Approve sees a new job too.
	ConnectWithin time.Duration
	Noted         func(journal.Note)
	Connected     func()
	Approve       func(*journal.Job) error
}

// Recorded reports whether the pass is to leave anything in the job's folder.
func (p *Pass) Recorded() bool {
	return p.job.options.Dir != "" && !p.job.options.Scratch && !p.Decision.aside
}

// Run carries out the pass, once. It keeps its goroutine on one thread meanwhile.
func (p *Pass) Run(settings Settings) (report Report, err error) {
	j := p.job
	folder, store, err := p.journal()
	if err != nil {
		return report, err
	}
	var had journal.Disk
	if store != nil {
		had = store.State().Job.Disks[src]
	} else if j.Exists() { // a job that starts again trusts nothing of the earlier one
		p.dropDownload(listedIn(j.options.Roster, j.Dir()).Job.Disks[src])
	}
	engine, err := transport.New(p.transport(settings.Transport))
	if err != nil {
		j.store = store
		return report, errors.Join(refuse("%w", err), j.unload())
	}
	config := Config{
		Engine: watchedEngine{engine, settings.Wrote}, Folder: folder, Tuning: settings.Tuning, ConnectWithin: settings.ConnectWithin,
		Noted: settings.Noted, Connected: settings.Connected, Approve: settings.Approve,
		OpenedReadOnly: p.sparesImage(), Roster: j.options.Roster, Host: transport.ThisHost(),
	}
	session := NewSession(config)
	if session.scratch = !p.Recorded(); store != nil {
		session.Attach(store, p.Decision.Job)
	}
	if settings.Ready != nil {
		err = settings.Ready(session)
	}
	if err == nil {
		report, err = p.work(session, settings.Approve)
	}
	if err == nil {
		p.dropFarDownload(session)
	}
	if state := session.State(); state != nil && folder == j.folder && folder.HasJob() {
		j.state = state
	}
	err = errors.Join(err, session.Close(), engine.Close())
	report.sealed = report.sealed && err == nil
	p.dropSpentDownloads(had, report.sealed)
	return report, err
}

// journal returns what the pass works on, and hands over the store of a job that exists.
func (p *Pass) journal() (folder *journal.Folder, store *journal.Store, err error) {
	j := p.job
	if p.spec == nil && !p.Decision.aside {
		store, err = j.Load()
		j.store = nil
		return j.folder, store, err
	}
	if err = j.unload(); err != nil || p.spec != nil {
		return j.folder, nil, err
	}
	if folder, err = j.folder.Scratch(); err == nil {
		store, err = folder.Open()
	}
	return folder, store, err
}

func (p *Pass) work(session *Session, approve func(*journal.Job) error) (Report, error) {
	switch {
	case p.spec == nil:
	case !p.Decision.Writes:
		return session.Compare(*p.spec)
	default:
		p.spec.Approve = approve
		if err := session.Start(*p.spec); err != nil {
			return Report{}, err
		}
	}
	return session.Do(p.Decision)
}

func (p *Pass) transport(config transport.Config) transport.Config {
	d, job := &p.Decision, &p.Decision.Job
	config.Endpoints, config.Dir, config.Bitmap = p.Ends, job.Dir, d.Bitmap
	config.Unwrapping = p.unwrapping()
	config.ReadOnlyDestination, config.SharedDestination = !d.Writes || p.sparesImage(), job.Ranged
	if p.spec == nil && job.Length > 0 || p.spec != nil && p.spec.Shards == 0 && p.spec.Length != 0 {
		config.Reserved = &job.Disks[dst].Offset
	}
	if p.spec == nil && !d.Idle() {
		config.Remote.Existed = [2]bool{src: true, dst: job.Prepared}
	}
	// A far end that a killed process has left behind yields to the same job, and to whichever job has its journal's folder now.
	if config.Remote.Job = []string{job.ID}; p.job.locked {
		machine, _ := os.ReadFile("/etc/machine-id") // the host's name does without it
		host, _ := os.Hostname()
		config.Remote.Job = append(config.Remote.Job, fmt.Sprintf("%q", []string{string(machine), host, p.job.Dir()}))
	}
	return config
}

// sparesImage reports whether a dry run opens its destination for reading only, because
// QEMU rewrites parts of an image that it opens for writing. One that cannot be written is left to be refused.
func (p *Pass) sparesImage() bool {
	to := p.Ends[dst]
	return p.Decision.Measures() && isImage(&p.Decision.Job.Disks[dst]) && (unix.Access(to.Path(), unix.W_OK) == nil || to.Host() != "" && p.spec == nil)
}

// watchedEngine tells where data goes, because the journal's checksums, which also know, belong to the loop.
type watchedEngine struct {
	transport.Engine
	wrote func(offset int64)
}

func (e watchedEngine) Submit(ops []transport.Op) {
	e.Engine.Submit(ops)
	for i := range ops {
		if ops[i].Kind == transport.Write && e.wrote != nil {
			e.wrote(ops[i].Offset)
		}
	}
}
