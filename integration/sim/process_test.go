package sim

import (
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// process is one life of nbdcpy.
type process struct {
	*world
	engine   *engine
	session  *recovery.Session
	store    *journal.Store // nil in the process that starts the job
	began    time.Time
	turns    int
	dead     bool
	request  recovery.Request
	decision recovery.Decision
	misled   bool // it has met another disk, or a source that changed
	rereads  bool // it has begun to read a complete copy for the blkhash, which may be made before the last read
}

var errCrashed = errors.New("crashed")

// A process that runs this long without faults will never end.
const (
	maxTurns   = 200_000
	maxRunning = 30 * time.Minute
)

// turn is called whenever the loop waits.
func (p *process) turn() {
	p.turns++
	p.clients.followWrites()
	p.observe(p.session.State())
	if strike := p.during; strike != nil && p.chance(0.05) {
		p.during = nil
		strike(p)
	}
	if p.weather == (weather{}) {
		p.require(p.turns < maxTurns && p.now.Sub(p.began) < maxRunning, "the job does not end once the faults have stopped")
		return
	}
	if p.chance(p.weather.stop) {
		p.session.Stop()
	}
	if p.chance(p.weather.crash) {
		panic(errCrashed)
	}
}

func (w *world) openJournal(fs vfs.FS) (*journal.Folder, *journal.Store) {
	folder, err := journal.OnFS(fs, "/journal")
	w.require(err == nil, "the journal's folder: %v", err)
	if !folder.HasJob() {
		return folder, nil
	}
	store, err := folder.Open()
	w.require(err == nil, "the journal does not open: %v", err)
	return folder, store
}

// run starts a process, which starts the job if there is none, and carries out a decision.
func (w *world) run(r recovery.Request, d recovery.Decision) (p *process, report recovery.Report, err error) {
	p = &process{world: w, began: w.now, request: r, decision: d}
	p.engine = &engine{world: w, process: p, buffers: make([]byte, pick[int64](w, 1, 2, 4, 12)*w.job.BlockSize)}
	folder, store := w.openJournal(w.fs)
	tuning := w.tuning()
	w.log("process: %+v in %+v", tuning, w.weather)
	p.session = recovery.NewSession(recovery.Config{
		Engine: p.engine, Folder: folder, Tuning: tuning,
		Now:   func() time.Time { return w.now },
		Noted: func(n journal.Note) { w.log("note: %s %s: %s", n.Topic, n.Side, n.Text) },
		Connected: func() {
			if d.Serves() && w.contested {
				p.hostGuest()
			} else if d.Serves() {
				p.admitClients()
			}
		},
		Spawn: func(f func()) {
			w.after(w.upTo(pick(w, time.Millisecond, 50*time.Millisecond)), func() {
				if !p.dead {
					f()
				}
			})
		},
	})
	defer func() {
		if r := recover(); r != nil {
			if cause, ok := r.(error); !ok || !errors.Is(cause, errCrashed) {
				panic(r)
			}
			err = errCrashed
		}
		p.end(err)
	}()
	if p.store = store; store == nil {
		// Start must not be left half done: it would never close its store.
		crash := w.weather.crash
		w.weather.crash = 0
		w.job.Bitmap = d.Bitmap
		err = p.session.Start(recovery.Spec{Job: w.job, Length: w.length, Intent: d.Intent, Changed: r.Changed, Used: r.Used})
		if w.weather.crash = crash; err != nil {
			return p, report, err
		}
	} else {
		p.session.Attach(store, store.State().Job)
	}
	report, err = p.session.Do(d)
	return p, report, err
}

// end is the death of a process, which may take the power of either machine with it.
func (p *process) end(err error) {
	p.log("process ends: %v", err)
	p.dead = true
	p.observe(p.session.State())
	for _, g := range p.engine.links {
		if g != nil {
			p.engine.lose(g, errReset)
		}
	}
	// Closing the store writes out what was never synced, as luck may do too.
	survivor := p.fs
	if p.chance(0.7) {
		survivor = p.fs.CrashClone(vfs.CrashCloneCfg{})
	}
	p.require(p.session.Close() == nil, "the journal does not close")
	p.fs = survivor
	if errors.Is(err, errCrashed) {
		p.crashes++
	}
	if p.chance(0.4) {
		p.restart(p.disks[dst], pick(p.world, 0, 0.5))
	}
	if p.clients != nil {
		p.clients.disconnect(p, err)
	}
	p.sleep(p.upTo(pick(p.world, time.Millisecond, time.Second)))
}

// checkOrder holds an operation against the journal, at the moment of its submission.
func (p *process) checkOrder(op transport.Op) {
	synced := p.session.State()
	writes := op.Kind == transport.Write || op.Kind == transport.Zero
	// Smaller reads may be witnesses.
	reads := op.Kind == transport.Read && op.Side == src && op.Length > 4096 && !p.decision.Verifies()
	if !writes && !reads {
		return
	}
	p.require(synced != nil, "a write before there is a job")
	job := &synced.Job
	start := op.Offset - job.Disks[op.Side].Offset
	blocks := journal.Span{Start: job.BlockAt(max(start, 0)), End: job.BlockAt(min(start+op.Length, job.Length)-1) + 1}
	if writes && p.paranoid {
		_, store := p.openJournal(p.fs.CrashClone(vfs.CrashCloneCfg{}))
		p.require(store != nil, "a write before the job is durable")
		synced = store.State()
		p.require(store.Close() == nil, "the journal does not close")
	}
	for block := blocks.Start; block < blocks.End; block++ {
		mark, _ := synced.Marks.At(block)
		if writes {
			p.require(mark.Content == journal.Uncertain || p.decision.Serves() && mark.Content == journal.Foreign, "block %d is written before its claim is synced", block)
		} else {
			p.rereads = p.rereads || synced.Complete() && synced.Course.Hash.Owed()
			p.require(!synced.Confirmed(mark) || p.rereads, "block %d is confirmed, and read again", block)
		}
	}
	if p.store != nil && !p.decision.Serves() && (writes || !p.decision.Verifies()) {
		p.checkTransition(job.Bytes(blocks), writes)
	}
}

func (p *process) checkTransition(bytes journal.Span, writes bool) {
	want := journal.Requesting
	if writes {
		want = journal.Writing
	}
	for span, stage := range p.store.State().Inflight() {
		p.require(!span.Overlaps(bytes) || stage == want, "bytes %v are %s in the journal when their operation is submitted", span, stage)
	}
}
