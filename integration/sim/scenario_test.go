package sim

import (
	"errors"
	"maps"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// live plays out one job's life: verbs and accidents in any order, and then
// whatever nbdcpy advises, which must lead to a right copy.
func (w *world) live() {
	first := recovery.Request{Verb: recovery.Run, ThenVerify: new(w.chance(0.1)), Hash: w.hashing()}
	if w.older {
		first = w.adopting()
	} else if w.chance(0.25) && w.servable() {
		first = w.serving(recovery.Serve)
	}
	if w.used != nil {
		first.Used = rangesOf(w.used)
	}
	for w.seen == nil {
		_ = w.try(first, w.chance(0.75))
	}
	for range w.IntN(9) {
		switch w.IntN(11) {
		case 0, 1:
			w.changeSource()
			if w.chance(0.2) {
				w.loseLayer()
			}
			w.follow(0.7, w.syncing())
		case 2, 3:
			w.damage()
			w.follow(0.7, w.verifying())
			if w.chance(0.4) {
				w.changeSource()
			}
			w.follow(0.7, pick(w, w.syncing(), w.verifying()))
		case 4:
			w.rollBack()
		case 5:
			w.missChanges()
		case 6:
			w.follow(1, pick(w, w.syncing(), w.verifying(), w.serving(recovery.Serve)))
		default:
			w.follow(1, w.serving(recovery.Resume))
		}
	}
	w.takeAdvice()
}

func (w *world) servable() bool {
	return len(w.disks[src].cache) > 0 && w.length != 0 && (w.seen == nil || w.seen.Job.Length > 0)
}

func (w *world) serving(verb recovery.Verb) recovery.Request {
	return recovery.Request{Verb: verb, Hash: w.hashing(), Lazy: w.chance(0.4), KeepDamaged: w.seen != nil && w.seen.HasClientWrites() && w.chance(0.5)}
}

func (w *world) syncing() recovery.Request {
	r := recovery.Request{Verb: recovery.Sync, ThenVerify: new(w.chance(0.1)), AllowChanges: w.chance(0.1), Hash: w.hashing()}
	if w.used != nil { // changes would add to it
		return r
	}
	if !w.disks[src].file && w.chance(0.35) {
		r.Bitmap = "changes"
	} else if w.chance(0.4) {
		r.Changed = w.changes(0)
	}
	return r
}

func (w *world) verifying() recovery.Request {
	return recovery.Request{Verb: recovery.Verify, Check: recovery.VerifyOptions{Compare: w.chance(0.3), Repair: w.chance(0.4)}}
}

// follow perhaps makes a request, and often resumes it until it has ended.
func (w *world) follow(likelihood float64, r recovery.Request) {
	for ; w.chance(likelihood) && interrupted(w.try(r, w.chance(0.6))); likelihood = 0.7 {
		r = w.serving(recovery.Resume)
	}
}

func interrupted(err error) bool {
	return errors.Is(err, errCrashed) || errors.Is(err, scheduler.ErrUnfinished) ||
		errors.Is(err, scheduler.ErrStopped) || errors.Is(err, scheduler.ErrUnreachable)
}

var errUnfair = errors.New("not tried")

// try puts a request to the job, in a storm or in calm, and holds the result against the world.
func (w *world) try(r recovery.Request, stormy bool) error {
	d, err := recovery.Decide(w.seen, r)
	w.log("request: verb %d: %+v: %v", r.Verb, d.Intent, err)
	switch {
	case err != nil:
		w.require(w.seen.HasClientWrites() || len(w.seen.DamagedRanges()) > 0, "refused for no reason: %v", err)
		return err
	case !w.fair(r, &d):
		return errUnfair
	}
	w.weather, w.disks[src].unreadable = weather{}, journal.Span{}
	if stormy {
		w.weather = w.storm()
		if start := w.Int64N(int64(len(w.disks[src].cache)) + 1); w.chance(0.2) {
			w.disks[src].unreadable = journal.Span{Start: start, End: start + pick[int64](w, 1, 4096, 20000)}
		}
	}
	w.expect(r, &d)
	p, report, err := w.run(r, d)
	w.look()
	w.checkResult(p, report, err)
	return err
}

// fair leaves out what nbdcpy cannot get right, because it cannot see it.
func (w *world) fair(r recovery.Request, d *recovery.Decision) bool {
	if !d.Copies() && !d.Serves() {
		return true
	}
	// An export must not change during a pass, and a bitmap must be read in its time.
	if w.sourceAhead && !w.disks[src].file && d.Uses[src] && r.Verb != recovery.Sync {
		return false
	}
	// Clients would be served the damage that nobody has looked for.
	return !d.Serves() || w.servable() && (len(w.damaged) == 0 || w.seen.HasClientWrites() && maps.Equal(w.damaged, w.known))
}

// takeAdvice does what status would say, until it says nothing.
func (w *world) takeAdvice() {
	for tries := 0; ; tries++ {
		w.require(tries < 10, "the advice leads nowhere")
		next, advised := recovery.Next(w.seen, "")
		switch theirs := w.seen.HasClientWrites(); {
		case !maps.Equal(w.damaged, w.known):
			next = recovery.Request{Verb: recovery.Verify}
			if !w.seen.Complete() && !theirs && w.damageIsUnconfirmed() {
				w.undamage()
				continue
			}
		case theirs && (!w.seen.Finished() || len(w.damaged) > 0):
			next = recovery.Request{Verb: recovery.Serve, KeepDamaged: true}
		case !advised:
			w.finish()
			return
		case !theirs && (w.sourceAhead && !w.disks[src].file && !w.seen.Finished() || len(w.damaged) > 0 && w.seen.Course.Kind == journal.Served):
			next = recovery.Request{Verb: recovery.Sync}
		}
		_ = w.try(next, false) // the oracle has seen it
	}
}

func (w *world) finish() {
	w.settle()
	w.look()
	w.require(w.seen.Finished() && len(w.damaged) == 0, "nothing is advised, and the copy is not right")
	if w.seen.HasClientWrites() {
		all := journal.Span{End: w.seen.Job.Length}
		w.clients.check(w.clients.safe, all, rangeOf(w.disks[dst].durable, &w.seen.Job, 1, all))
	}
}
