// Package recovery gets from a journal and two disks to the work that remains.
//
// A [Job] is opened, has any number of passes, and is closed. For each [Pass], [Decide]
// says what the request comes to, and a [Session] builds the plans for the one scheduler.
// Every path leads through three gates, which hold all checks of the disks: admit
// before a connection is used, begin before a write, and seal before a success.
package recovery

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

const (
	src = transport.Source
	dst = transport.Destination
)

// Config is what a Session runs on. The caller closes the engine and the folder,
// after the session.
type Config struct {
	Engine transport.Engine
	Folder *journal.Folder
	Tuning scheduler.Tuning
	// ConnectWithin bounds the first connection of a job that already exists;
	// 0 is for ever.
	ConnectWithin time.Duration
	// Noted hears each line of history as it happens, on the engine's goroutine.
	Noted func(journal.Note)
	// Connected is called once, when the disks are reached and checked and the
	// job is in the journal.
	Connected func()
	// Approve, if set, sees a job that already exists just before the session
	// begins to write, with the range that it will write, and may refuse it.
	Approve func(*journal.Job) error
	// OpenedReadOnly says that a dry run has opened so a destination that could be written.
	OpenedReadOnly bool
	// Roster, if set, has the user's other jobs. Host is transport.ThisHost, if other
	// processes of this host can find the Folder by its name.
	Roster Roster
	Host   string
	// Now and Spawn replace time.Now and the go statement, for simulation.
	Now   func() time.Time
	Spawn func(func())
}

// Session is one process's work on one job. Start or Attach comes first; the
// verbs can then be chained on the same connections. These belong to the
// engine's goroutine. Stop, SetRate, Submit, Progress and State belong to any.
type Session struct {
	config Config
	loop   *scheduler.Loop
	store  *journal.Store
	// job may be ahead of the journal: a moved server is recorded only once it
	// has passed its checks.
	job       journal.Job
	decision  Decision
	report    Report
	connected bool
	fresh     bool  // Start made the job, and has checked both disks
	dry       bool  // it is a dry run, and changes no disk
	blank     bool  // this session made or emptied the destination file
	replaces  int64 // the size of the file that Start found as destination
	replacing bool  // Start has found a job in the folder
	scratch   bool  // the folder is a copy, so no other job is told anything

	met [2]meeting
	// reading is the source's Info.Reading as the pass has found it.
	reading uint64
	// turn is the lowest number that a job can have which takes the destination after this session has seen it.
	turn int64
	// locked is set once the session has the destination to itself, and entered once it may have written.
	locked, entered bool
	// sealed is set while no work has followed the seal, and stopped once the work has ended on request.
	sealed, stopped bool
}

// NewSession returns a session that has no job yet.
func NewSession(config Config) *Session {
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Spawn == nil {
		config.Spawn = func(f func()) { go f() }
	}
	s := &Session{config: config}
	s.loop = scheduler.NewLoop(scheduler.Config{
		Engine: config.Engine, Tuning: config.Tuning, Noted: config.Noted, Admit: s.admit, Now: config.Now, Spawn: config.Spawn,
	})
	return s
}

// Attach takes over the store of an existing job. job is the store's, with any
// changes to its disks' words and names and to its options.
func (s *Session) Attach(store *journal.Store, job journal.Job) {
	s.store, s.job = store, job
	s.loop.Attach(store)
}

// Stop makes the running verb checkpoint and return scheduler.ErrStopped.
func (s *Session) Stop() { s.loop.Stop() }

// SetRate changes the cap on payload bytes a second; 0 lifts it.
func (s *Session) SetRate(bytesPerSecond int64) { s.loop.SetRate(bytesPerSecond) }

// Submit hands Serve a client's request.
func (s *Session) Submit(r *scheduler.Request) { s.loop.Submit(r) }

// Progress returns how the running verb is doing.
func (s *Session) Progress() scheduler.Progress { return s.loop.Progress() }

// State returns the job as far as the journal has synced it, or nil if there is
// none yet. The caller must not change it.
func (s *Session) State() *journal.State { return s.loop.State() }

// Close closes the journal.
func (s *Session) Close() error {
	if s.store == nil {
		return nil
	}
	return s.store.Close()
}

// run carries out a plan on a job that exists.
func (s *Session) run(plan scheduler.Plan) error {
	return s.classify(s.loop.Run(plan))
}

// ErrUnworkable marks work under way that would fail in the same way if it were tried again.
var ErrUnworkable = errors.New("unworkable")

// classify says what a side that cannot be reached means for such a job.
func (s *Session) classify(err error) error {
	switch {
	case !errors.Is(err, scheduler.ErrUnreachable) || errors.Is(err, transport.ErrBusy):
		return err
	case errors.Is(err, syscall.ESTALE) && errors.Is(err, transport.ErrUnusable):
		return s.spoilt(gone("%v", err))
	case absent(err):
		return reclassify(scheduler.ErrDiffers, err)
	case errors.Is(err, transport.ErrUnusable) && !s.connected:
		return reclassify(ErrRefused, err)
	case errors.Is(err, transport.ErrUnusable) && !errors.Is(err, syscall.EKEYREJECTED):
		return reclassify(ErrUnworkable, err)
	}
	return reclassify(scheduler.ErrUnfinished, err)
}

func (s *Session) define() journal.Event {
	job := s.job
	return journal.Event{Kind: journal.Define, Job: &job}
}

// steer returns an event that changes the job's course.
func (s *Session) steer(change func(*journal.Course)) journal.Event {
	course := s.store.State().Course
	change(&course)
	return journal.Event{Kind: journal.Steer, Course: &course}
}

func (s *Session) note(topic, format string, args ...any) journal.Event {
	return journal.Event{Kind: journal.Remark, Note: &journal.Note{Time: s.config.Now(), Topic: topic, Text: fmt.Sprintf(format, args...)}}
}

// warn tells the user, and leaves the journal alone.
func (s *Session) warn(text string) {
	if s.config.Noted != nil {
		s.config.Noted(*s.note("warning", "%s", text).Note)
	}
}

// tally returns an event that changes the job's summary.
func (s *Session) tally(change func(*journal.Summary)) journal.Event {
	summary := s.store.State().Summary
	change(&summary)
	return journal.Event{Kind: journal.Tally, Summary: &summary}
}

func (s *Session) connectedTo(side transport.Side) bool {
	return s.loop.Progress().Sides[side].State == "connected"
}

func (s *Session) announce() {
	if !s.connected && s.config.Connected != nil {
		s.config.Connected()
	}
	s.connected = true
}

// isStop reports whether a verb stopped on request, with nothing lost.
func isStop(err error) bool {
	return errors.Is(err, scheduler.ErrStopped) && !errors.Is(err, scheduler.ErrUnfinished)
}

// obstacle returns the event, if any is needed, after which the course says whether err is ErrUnworkable.
func (s *Session) obstacle(err error) []journal.Event {
	switch was, is := s.store.State().Course.Obstacle == journal.Unworkable, errors.Is(err, ErrUnworkable); {
	case is && !was:
		return []journal.Event{s.steer(func(c *journal.Course) { c.Obstacle = journal.Unworkable })}
	case was && !is:
		return []journal.Event{s.steer(func(c *journal.Course) { c.Obstacle = 0 })}
	}
	return nil
}

// conclude records how a verb ended, and returns its error.
func (s *Session) conclude(err error) error {
	var events []journal.Event
	switch {
	case errors.Is(err, journal.ErrStorage), errors.Is(err, journal.ErrDamaged), errors.Is(err, ErrRefused), errors.Is(err, transport.ErrBusy):
		return err
	case err == nil:
		if events = s.obstacle(nil); events != nil {
			return s.loop.Append(events...)
		}
		return nil
	case isStop(err):
		events = append(events, s.note("stopped", "stopped on request"))
	default:
		events = append(events, s.note("failed", "%v", err))
		if !s.store.State().Finished() {
			events = append(events, s.tally(func(summary *journal.Summary) { summary.Error = err.Error() }))
		}
	}
	// The verb's own error says more than a failure to record it.
	_ = s.loop.Append(append(events, s.obstacle(err)...)...)
	if s.job.Piped && errors.Is(err, scheduler.ErrUnfinished) {
		return errors.New(err.Error())
	}
	return err
}
