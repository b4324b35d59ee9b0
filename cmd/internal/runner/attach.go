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
	"nbdcpy/transport"
)

// Continue works on a job that exists.
func (r *Runner) Continue(moves options.Moves, work Work) report.Outcome {
	t := r.newTenure(work)
	dir, err := query.Find(r.List, r.Flags.Journal.Journal)
	if err == nil {
		err = t.acquire(dir, false)
	}
	if err == nil {
		err = t.open()
	}
	if err == nil {
		err = t.attach(moves)
	}
	if entry, _ := r.List.Get(dir); errors.Is(err, journal.ErrNoJob) && entry.Epitaph != nil {
		err = exit.Advise(err, "That job is complete. It ran without --journal, so its journal was removed.")
	}
	return t.finish(err)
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
		return exit.Advise(err, "Nothing was written. To copy again from the start, use run with --restart.")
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
	if _, served := t.job.Options[servedKey]; served && t.work.Verb == Copy {
		if t.work.Export == nil {
			return exit.Advise(exit.Refuse("the job in %q is served", t.folder.Dir()), "Continue it with resume, or with serve --resume.")
		}
		t.work.Verb = Serve
	}
	if t.job.Options, err = t.recall(t.job.Options); err != nil {
		return err
	}
	for side, move := range []options.Endpoint{moves.Source, moves.Destination} {
		if err := t.resolve(transport.Side(side), move); err != nil {
			return err
		}
	}
	t.moveDir(moves)
	if err := errors.Join(t.checkWork(), t.refuseOverlap(&t.job, t.job.Length)); err != nil {
		return err
	}
	if t.work.writes() && t.uses(transport.Destination) {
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

// uses reports whether the work may connect to a side of the job that was found.
func (t *tenure) uses(side transport.Side) bool {
	switch w := &t.work; {
	case w.Verb == Sync || w.Verb != Verify && !t.found.Complete():
		return true
	case w.Verb == Copy && !t.verifies():
		return false
	case side == transport.Destination:
		return true
	default:
		return w.Check.Compare || w.Check.Repair || w.Verb != Serve && t.found.BytesWith(journal.Cloned) > 0
	}
}

// resolve finds a side's endpoint: the one given anew, or else the journal's.
func (t *tenure) resolve(side transport.Side, move options.Endpoint) (err error) {
	disk := &t.job.Disks[side]
	if move.Given {
		t.ends[side], disk.Words, disk.Name = move.Endpoint, status.DiskWords(move.Endpoint), move.String()
		return nil
	}
	if !t.uses(side) {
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

// moveDir makes commands that were given anew run where they were typed. All of
// a job's commands share one folder, so one that stays keeps them all there.
func (t *tenure) moveDir(moves options.Moves) {
	given := []options.Endpoint{moves.Source, moves.Destination}
	if !slices.ContainsFunc(given, options.Endpoint.IsCommand) {
		return
	}
	for side, disk := range t.job.Disks {
		if !given[side].Given && slices.Index(disk.Words, "[") == 0 && t.distrust == nil {
			return
		}
	}
	t.job.Dir, _ = os.Getwd() // as for a new job
}

// recall applies the options that a job remembers, and returns those that it is to remember.
func (t *tenure) recall(remembered map[string]string) (map[string]string, error) {
	merged, err := t.Memory.Merge(remembered)
	if err != nil {
		return nil, exit.Refuse("%w", err)
	}
	if t.work.Verb == Serve {
		merged[servedKey] = "true"
	}
	t.Out.SetLogFormat(t.Flags.LogFormat)
	return merged, nil
}
