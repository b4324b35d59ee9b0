package runner

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// Continue works on a job that exists.
func (r *Runner) Continue(moves options.Moves, work Work) report.Outcome {
	t := r.newTenure(work)
	choice, err := query.Find(r.List, r.Flags.Journal.Journal, ruleFor(work.Verb, moves))
	if err == nil {
		t.announce(choice)
		err = t.acquire(choice.Dir, false)
	}
	if err == nil {
		err = t.open()
	}
	if err == nil {
		t.vouched = moves.Destination.Given
		err = t.attach(moves)
	}
	if entry, _ := r.List.Get(choice.Dir); errors.Is(err, journal.ErrNoJob) && entry.Epitaph != nil {
		err = exit.Advise(err, "That job is complete. It ran without --journal, so its journal was removed.")
	}
	return t.finish(err)
}

func ruleFor(verb recovery.Verb, moves options.Moves) query.Rule {
	switch {
	case verb == recovery.Resume:
		return query.Unfinished
	case moves.Source.Given || moves.Destination.Given:
		return query.Undoubted
	}
	return query.Newest
}

func (t *tenure) announce(choice query.Choice) {
	if choice.Job != nil {
		t.Out.Info("taking %s", choice)
	}
}

func (t *tenure) acquire(dir string, create bool) (err error) {
	if t.folder, err = journal.Acquire(dir, create); errors.Is(err, journal.ErrBusy) {
		return exit.Advise(err, "Wait for it, or end it with stop. To look at it: "+text.Command("status", "--journal", dir))
	}
	return err
}

// open loads the job that the folder holds.
func (t *tenure) open() (err error) {
	// Opening replaces some of the store's files, so they are judged as they were found.
	t.distrust = distrust(t.folder.Dir())
	if t.store, err = t.folder.Open(); errors.Is(err, journal.ErrDamaged) {
		entry, _ := t.List.Get(t.folder.Dir())
		return exit.Advise(err, "Nothing was written.", startAgain(t.folder.Dir(), entry.Served))
	} else if errors.Is(err, journal.ErrStorage) {
		return &exit.Advice{Err: err, Next: text.Command("resume", "--journal", t.folder.Dir())}
	} else if err != nil {
		return err
	}
	t.found = t.store.State()
	t.job = t.found.Job
	t.history.Store(new(slices.Clip(t.found.History)))
	return nil
}

// attach works on the job that open has loaded.
func (t *tenure) attach(moves options.Moves) (err error) {
	given := [2]options.Endpoint{moves.Source, moves.Destination}
	request, err := t.request(t.job.Options)
	if err != nil {
		return err
	}
	for side, move := range given {
		if move.Given {
			t.given[side] = journal.Disk{Words: status.DiskWords(move.Endpoint), Name: move.String()}
		}
	}
	request.Disks, request.Vouched, request.Overtaken = t.given, t.vouched, t.List.Overtaken(t.folder.Dir(), t.job.ID)
	// Where commands run depends on which of them stay.
	if t.decision, err = recovery.Decide(t.found, request); err == nil && t.movesDir(&t.decision.Job, given) {
		request.Dir, _ = os.Getwd() // as for a new job
		t.decision, err = recovery.Decide(t.found, request)
	}
	if err != nil {
		return err
	}
	t.job = t.decision.Job
	for side, move := range given {
		if err := t.resolve(transport.Side(side), move); err != nil {
			return err
		}
	}
	if err := errors.Join(t.checkWork(), t.refuseOverlap(&t.job, t.job.Length)); err != nil {
		return err
	}
	if t.decision.Writes {
		if err := t.lockDestination(t.job.Disks[transport.Destination].Offset, t.job.Length); err != nil {
			return err
		}
	}
	data, err := status.ReadDataMap(t.store)
	if err != nil {
		return err
	}
	t.data.Store(data)
	return t.run(func() error {
		t.session.Attach(t.store, t.job)
		t.store = nil
		_ = t.enlist(t.found.Job) // it has warned
		t.listen()
		return nil
	})
}

// resolve finds a side's endpoint: the one given anew, or else the journal's.
func (t *tenure) resolve(side transport.Side, move options.Endpoint) (err error) {
	disk := &t.job.Disks[side]
	if move.Given {
		t.ends[side] = move.Endpoint
		return nil
	}
	if !t.decision.Uses[side] {
		return nil // the zero Endpoint cannot connect, let alone run a command
	}
	if status.Withheld(disk.Words) {
		return exit.Advise(exit.Refuse("the %s's command has a secret, which the journal does not keep", side),
			"Give it again, with the secret in place of the stars: "+text.Quote(status.MoveFlag(side, disk.Words)...))
	}
	if t.ends[side], err = transport.ParseEndpoint(disk.Words); err != nil {
		return exit.Refuse("the journal's %s is unusable: %w; give --%s", side, err, side)
	}
	if t.ends[side].IsCommand() && t.distrust != nil {
		return exit.Advise(exit.Refuse("not running the %s's command from this journal: %w", side, t.distrust),
			fmt.Sprintf("The command is %s. If it is yours, give it with --%s.", disk.Name, side))
	}
	return nil
}

// movesDir reports whether commands that were given anew run where they were typed.
// All of a job's commands share one folder, so one that stays keeps them all there.
func (t *tenure) movesDir(job *journal.Job, given [2]options.Endpoint) bool {
	for side, disk := range job.Disks {
		if !given[side].Given && slices.Index(disk.Words, "[") == 0 && t.distrust == nil {
			return false
		}
	}
	return slices.ContainsFunc(given[:], options.Endpoint.IsCommand)
}

// request applies the options that a job remembers, and returns what is asked of it.
func (t *tenure) request(remembered map[string]string) (recovery.Request, error) {
	merged, err := t.Memory.Merge(remembered)
	if err != nil {
		return recovery.Request{}, exit.Refuse("%w", err)
	}
	t.Out.SetLogFormat(t.Flags.LogFormat)
	w := &t.work
	r := recovery.Request{Verb: w.Verb, Options: merged, Bitmap: w.Bitmap, Check: w.Check, AllowChanges: w.AllowChanges}
	// A remembered --verify holds for each new pass. The journal knows whether the present one owes it.
	if w.Then != nil && (t.Memory.Given("verify") || w.Verb == recovery.Sync) {
		r.ThenVerify = &w.Then.Verify
	}
	if w.Export != nil {
		r.Lazy, r.KeepDamaged = w.Export.NoBackground, w.Export.KeepDamaged
	}
	return r, nil
}
