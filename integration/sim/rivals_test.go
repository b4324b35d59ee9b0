package sim

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// From contestedSeeds on, the destination is a file that others delete, replace, cut short
// and copy to. One seed in contestedEvery is played so too.
const (
	contestedSeeds = 2 * farSeeds
	contestedEvery = 3
)

// contest is what such a world knows. Its oracle asks only what a user would: that a success
// means equal disks, and that no job writes over a later one or a guest.
type contest struct {
	contested bool
	inodes    int
	deleted   bool // the destination's name leads nowhere
	jobs      int
	// turns says when each job has last come to the destination by right: as a new one, or on the user's word.
	turns map[string]time.Time
	// accidents counts all. harmed is the last that each side has had, and looked the last before it was looked at.
	accidents      int
	harmed, looked [2]int
	// during is the accident that is to strike the running process, at some turn.
	during func(*process)
}

func (w *world) noisy(size int) []byte {
	data := make([]byte, size)
	w.noise(data)
	return data
}

// contend plays out the life of a job whose disks are not left alone.
func (w *world) contend() {
	w.contested, w.turns, w.length, w.used, w.blank = true, map[string]time.Time{}, -1, nil, false
	w.job = journal.Job{BlockSize: 16 << 10}
	size := pick(w, 2, 5, 12) * int(w.job.BlockSize)
	w.disks = [2]*disk{w.diskOf(w.noisy(size)), w.newFile(w.noisy(size), w.chance(0.4))}
	w.disks[src].file, w.deleted = true, w.chance(0.3)
	w.restartJob()
	for range 2 + w.IntN(7) {
		if w.chance(0.4) {
			w.accident()(nil)
		}
		if w.during = nil; w.chance(0.4) {
			w.during = w.accident()
		}
		w.weather = weather{drop: pick(w, 0, 0.02), crash: pick(w, 0, 0, 0.01), stop: pick(w, 0, 0, 0.01)}
		w.command()
	}
	w.during, w.weather = nil, weather{}
	if w.restartJob(); w.deleted || w.disks[dst].inode.guest == "" {
		w.require(w.ask(recovery.Request{Verb: recovery.Run}) == nil, "a new job fails in calm")
	}
}

func (w *world) restartJob() {
	w.jobs++
	w.fs, w.seen, w.job.ID = vfs.NewCrashableMem(), nil, fmt.Sprint(w.jobs)
}

func (w *world) command() {
	r := recovery.Request{Verb: recovery.Run, ThenVerify: new(w.chance(0.3)), Hash: w.hashing()}
	switch choice := w.IntN(10); {
	case w.seen == nil, choice < 4:
	case choice == 4:
		w.restartJob()
	case choice == 5:
		r = recovery.Request{Verb: recovery.Resume, Vouched: true}
	case choice == 6 && w.seen.Finished():
		w.syncUnrelated()
		return
	case choice == 7:
		w.syncByMap()
		return
	default:
		r.Verb = recovery.Sync
	}
	_ = w.ask(r) // it has been judged
}

// syncUnrelated gives the changes of one block, and a source that has nothing else in common with the last.
func (w *world) syncUnrelated() {
	w.during, w.weather = nil, weather{}
	d := w.disks[src]
	d.overwrite(0, w.noisy(len(d.cache)))
	w.touch(d)
	_ = w.ask(recovery.Request{Verb: recovery.Sync, Changed: rangesOf([]journal.Span{{End: sector}})})
}

// syncByMap gives the map of a far smaller file system while the source is away, and resumes.
func (w *world) syncByMap() {
	used := rangesOf([]journal.Span{{Start: 1 << 30, End: 1<<30 + sector}})
	used.End = 1<<30 + sector
	w.during, w.weather = nil, weather{refuse: 1, crash: 0.1}
	_ = w.ask(recovery.Request{Verb: recovery.Sync, Used: used})
	w.weather = weather{}
	_ = w.ask(recovery.Request{Verb: recovery.Resume})
}

// ask puts a request to the present job. A success must be true, but for what has happened since its last look.
func (w *world) ask(r recovery.Request) error {
	d, err := recovery.Decide(w.seen, r)
	if w.log("job %s: verb %d: %v", w.job.ID, r.Verb, err); err != nil {
		return err
	}
	before := w.accidents
	_, report, err := w.run(r, d)
	w.sleep(w.timeout)
	if _, store := w.openJournal(w.fs); store != nil {
		w.seen = store.State()
		w.require(store.Close() == nil, "the journal does not close")
	}
	w.require(report.Sealed() == (err == nil), "a report is sealed, and the verb says %v", err)
	excused := func(side int) bool { return w.harmed[side] > max(before, w.looked[side]) }
	if err == nil && !d.Serves() && !excused(0) && !excused(1) {
		w.require(!w.deleted, "success, and the destination is gone")
		w.require(bytes.Equal(w.disks[src].cache, w.disks[dst].cache), "success, and the disks differ")
	}
	w.require(err == nil || interrupted(err) || errors.Is(err, scheduler.ErrDiffers) || errors.Is(err, recovery.ErrRefused), "the verb failed: %v", err)
	return err
}

func (w *world) touch(d *disk) { d.modified = max(d.modified, w.now.UnixNano()) + 1 }

// accident returns something that happens to a disk, under a process or else between two.
func (w *world) accident() func(*process) {
	kind := w.IntN(8)
	return func(p *process) {
		side, d := dst, w.disks[dst]
		w.log("accident %d", kind)
		switch {
		case kind == 0:
			side = src
			w.disks[src].overwrite(w.Int64N(int64(len(w.disks[src].cache))-8), w.noisy(8))
			w.touch(w.disks[src])
		case kind == 1, kind == 2:
			w.rival(p, kind == 2)
		case w.deleted || len(d.cache) < 2*sector || d.inode.guest != "":
			return
		case kind == 3:
			w.deleted = true
		case kind == 4:
			w.disks[dst] = w.newFile(slices.Clone(d.cache), d.inode.helper)
			w.disks[dst].overwrite(w.Int64N(int64(len(d.cache))-8), w.noisy(8))
		case kind == 5 && !d.inode.helper:
			d.resize(w.Int64N(int64(len(d.cache))/sector) * sector)
			w.touch(d)
		// A file that the job is writing shows another's writes only in its witnesses.
		case kind == 6 && p == nil && w.seen != nil && w.seen.Course.Stamps[dst].Modified != 0:
			d.overwrite(w.Int64N(int64(len(d.cache))-8), w.noisy(8))
			w.touch(d)
		case kind == 7 && p != nil && p.copiesFirstPass():
			d.overwrite(0, make([]byte, len(d.cache)))
			w.touch(d)
		default:
			return
		}
		w.accidents++
		w.harmed[side] = w.accidents
	}
}

// copiesFirstPass reports whether the process has confirmed some of a first pass, and not all.
func (p *process) copiesFirstPass() bool {
	state := p.session.State()
	return p.store == nil && state != nil && state.ConfirmedBytes() > 0 && !state.Complete()
}

// rival runs another job on the destination, to its end or with a guest. A process that is running loses its links, and so its lock.
func (w *world) rival(p *process, serves bool) {
	if p != nil {
		for _, g := range p.engine.links {
			if g != nil {
				p.engine.lose(g, errReset)
			}
		}
		w.sleep(w.timeout)
	}
	fs, seen, id, source, storm, during, looked := w.fs, w.seen, w.job.ID, w.disks[src], w.weather, w.during, w.looked
	w.disks[src], w.weather, w.during = w.diskOf(w.noisy(len(source.cache))), weather{}, nil
	w.restartJob()
	if r := (recovery.Request{Verb: recovery.Run}); serves {
		_ = w.ask(recovery.Request{Verb: recovery.Serve, Lazy: true})
	} else {
		w.require(w.ask(r) == nil || w.disks[dst].inode.guest != "", "a later job fails in calm")
	}
	w.fs, w.seen, w.job.ID, w.disks[src], w.weather, w.during, w.looked = fs, seen, id, source, storm, during, looked
}

// hostGuest has one client write to the export that a process has opened, and then stops that.
func (p *process) hostGuest() {
	p.session.Submit(&scheduler.Request{Command: scheduler.Write, Length: sector, Buf: p.noisy(sector), Done: func(r *scheduler.Request) {
		p.require(r.Err == nil, "a guest's write fails in calm: %v", r.Err)
		p.disks[dst].inode.guest = p.job.ID
		p.session.Stop()
	}})
}
