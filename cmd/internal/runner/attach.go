package runner

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Continue works on a job that exists.
func (r *Runner) Continue(moves options.Moves, work Work) report.Outcome {
	h := r.newHolder(work)
	choice, err := query.Find(r.List, r.Flags.Journal.Journal, ruleFor(&work, moves))
	if err == nil {
		h.announce(choice)
		err = h.acquire(choice.Dir, false)
	}
	if err == nil {
		err = h.open()
	}
	if err == nil {
		h.vouched = moves.Destination.Given
		err = h.attach(moves)
	}
	if entry, _ := r.List.Get(choice.Dir); errors.Is(err, journal.ErrNoJob) && entry.Epitaph != nil {
		err = exit.Advise(err, "That job is complete. It ran without --journal, so its journal was removed.")
	}
	return h.finish(err)
}

// ruleFor is stricter with whatever would spoil a job that it was not meant for.
func ruleFor(work *Work, moves options.Moves) query.Rule {
	switch {
	case work.Verb == recovery.Resume:
		return query.Unfinished
	case moves.Source.Given || moves.Destination.Given || len(work.lists) > 0:
		return query.Undoubted
	}
	return query.Newest
}

func (h *holder) announce(choice query.Choice) {
	if choice.Job != nil {
		h.Out.Info("taking %s", choice)
	}
}

func (h *holder) acquire(dir string, create bool) (err error) {
	if _, absent := os.Lstat(dir); h.work.DryRun && create && errors.Is(absent, fs.ErrNotExist) && joblist.CanWrite(dir) {
		return h.imagine(dir)
	}
	if h.folder, err = journal.Acquire(dir, create); errors.Is(err, journal.ErrBusy) {
		return exit.Advise(err, "Wait for it, or end it with stop. To look at it: "+text.Command("status", "--journal", dir))
	} else if err != nil {
		return err
	}
	return h.rehearse()
}

// open loads the job that the folder holds.
func (h *holder) open() (err error) {
	// Opening replaces some of the store's files, so they are judged as they were found.
	h.distrust = distrust(h.folder.Dir())
	if h.store, err = h.folder.Open(); errors.Is(err, journal.ErrDamaged) {
		entry, _ := h.List.Get(h.folder.Dir())
		return exit.Advise(err, "Nothing was written.", startAgain(h.folder.Dir(), entry.Served))
	} else if errors.Is(err, journal.ErrStorage) {
		return &exit.Advice{Err: err, Next: text.Command("resume", "--journal", h.folder.Dir())}
	} else if err != nil {
		return err
	}
	h.found = h.store.State()
	h.job = h.found.Job
	h.history.Store(new(slices.Clip(h.found.History)))
	return nil
}

// attach works on the job that open has loaded.
func (h *holder) attach(moves options.Moves) (err error) {
	given := [2]options.Endpoint{moves.Source, moves.Destination}
	request, err := h.request(h.job.Options)
	if err != nil {
		return err
	}
	for side := range given {
		if move := &given[side]; move.Given {
			_, format := status.CutFormat(h.job.Disks[side].Words)
			move.Inherit(format)
			h.given[side] = journal.Disk{Words: status.DiskWords(move.Endpoint), Name: move.String()}
		}
	}
	request.Disks, request.Vouched, request.Overtaken = h.given, h.vouched, h.List.Overtaken(h.folder.Dir(), h.job.ID)
	request.Unsure = hidesWhich(h.given[transport.Source].Words)
	// Where commands run depends on which of them stay.
	if h.decision, err = recovery.Decide(h.found, request); err == nil && h.movesDir(&h.decision.Job, given) {
		request.Dir, _ = os.Getwd() // as for a new job
		h.decision, err = recovery.Decide(h.found, request)
	}
	if err == nil && h.comparesAfterAll() {
		request.Check.Compare = true
		h.decision, err = recovery.Decide(h.found, request)
	}
	if err != nil {
		return err
	}
	h.job = h.decision.Job
	for side, move := range given {
		if err := h.resolve(transport.Side(side), move); err != nil {
			return err
		}
	}
	if err := errors.Join(h.checkWork(), h.refuseOverlap(&h.job, h.job.Length)); err != nil {
		return err
	}
	if h.decision.Writes {
		if err := h.lockDestination(h.job.Disks[transport.Destination].Offset, h.job.Length); err != nil {
			return err
		}
	}
	data, err := status.ReadDataMap(h.store)
	if err != nil {
		return err
	}
	h.data.Store(data)
	return h.run(func() (recovery.Report, error) {
		h.session.Attach(h.store, h.job)
		h.store = nil
		_ = h.enlist(h.found.Job) // it has warned
		h.listen()
		return h.do()
	})
}

// resolve finds a side's endpoint: the one given anew, or else the journal's.
func (h *holder) resolve(side transport.Side, move options.Endpoint) (err error) {
	disk := &h.job.Disks[side]
	if move.Given {
		// A slip of the finger is not a request to be recorded.
		if _, err := os.Stat(move.Path()); side == transport.Source && h.decision.Uses[side] && !h.decision.Idle() && move.Path() != "" && errors.Is(err, fs.ErrNotExist) {
			return exit.Advise(scheduler.Classify(scheduler.ErrDiffers, fmt.Errorf("the source %s does not exist", move)), "Nothing has changed.")
		}
		h.ends[side] = move.Endpoint
		return nil
	}
	if !h.decision.Uses[side] {
		return nil // the zero Endpoint cannot connect, let alone run a command
	}
	if status.Withheld(disk.Words) {
		return exit.Advise(exit.Refuse("the %s's command or URL has a secret, which the journal does not keep", side),
			"Give it again, with the secret in place of the stars: "+text.Quote(status.MoveFlag(side, disk.Words)...))
	}
	if h.ends[side], err = transport.ParseEndpoint(disk.Words); err != nil {
		return exit.Refuse("the journal's %s is unusable: %w; give --%s", side, err, side)
	}
	if h.ends[side].IsCommand() && h.distrust != nil {
		return exit.Advise(exit.Refuse("not running the %s's command from this journal: %w", side, h.distrust),
			fmt.Sprintf("The command is %s. If it is yours, give it with --%s.", disk.Name, side))
	}
	if isRemote(h.ends[side]) && h.distrust != nil {
		return exit.Advise(exit.Refuse("not logging in at the %s's host from this journal: %w", side, h.distrust),
			"If that disk is yours, give it anew: "+text.Quote(status.MoveFlag(side, disk.Words)...))
	}
	return nil
}

// movesDir reports whether commands that were given anew run where they were typed.
// All of a job's commands share one folder, so one that stays keeps them all there.
func (h *holder) movesDir(job *journal.Job, given [2]options.Endpoint) bool {
	for side, disk := range job.Disks {
		if !given[side].Given && slices.Index(disk.Words, "[") == 0 && h.distrust == nil {
			return false
		}
	}
	return slices.ContainsFunc(given[:], options.Endpoint.IsCommand)
}

// request applies the options that a job remembers, and returns what is asked of it.
func (h *holder) request(remembered map[string]string) (recovery.Request, error) {
	merged, err := h.Memory.Merge(remembered)
	if err != nil {
		return recovery.Request{}, exit.Refuse("%w", err)
	}
	h.Out.SetLogFormat(h.Flags.LogFormat)
	w := &h.work
	r := recovery.Request{Verb: w.Verb, Options: merged, Bitmap: w.Bitmap, Check: w.Check, AllowChanges: w.AllowChanges, FillBad: w.FillBad}
	r.Changed, r.Used, r.Hash, r.DryRun = w.changed, w.used, h.hashKind(), w.DryRun
	// A remembered --verify holds for each new pass. The journal knows whether the present one owes it.
	if w.Then != nil && (h.Memory.Given("verify") || w.Verb == recovery.Sync) {
		r.ThenVerify = &w.Then.Verify
	}
	if w.Export != nil {
		r.Lazy, r.KeepDamaged = w.Export.NoBackground, w.Export.KeepDamaged
	}
	return r, nil
}
