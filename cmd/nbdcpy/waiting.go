package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/argv"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/runner"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
)

// createResumably is Runner.Create, which resume can give again if it is cut short before there is a job.
func createResumably(parsed *kong.Context, r *runner.Runner, job *options.NewJob) report.Outcome {
	w, repeatable := waitingCommand(parsed, r, job)
	if !repeatable {
		return r.Create(job)
	}
	done, err := r.List.Await(w)
	if err != nil { // the job list will have its own warning
		return r.Create(job)
	}
	outcome := r.Create(job)
	done(slices.Contains([]int{exit.Interrupted, exit.Terminated, exit.Unfinished, exit.Unreachable}, exit.Code(outcome.Err)))
	if meant, waits := r.List.WaitingFor(w.Dir); waits && meant.Since.Equal(w.Since) && exit.Code(outcome.Err) != exit.Unreachable {
		outcome.Err = &exit.Advice{Err: outcome.Err, Next: resumeOf(&w)}
	}
	return outcome
}

func resumeOf(w *joblist.Waiting) string {
	if w.Dir == "" {
		return text.Command("resume")
	}
	return text.Command("resume", "--journal", w.Dir)
}

// waitingCommand leaves out the flags that a job would not remember either, and adds those from the environment that it would.
func waitingCommand(parsed *kong.Context, r *runner.Runner, job *options.NewJob) (w joblist.Waiting, repeatable bool) {
	if job.Source.Address().Spelling().Format == "" || job.Source.HasSecret() || job.Destination.HasSecret() || job.Destination.IsStream() ||
		r.Flags.Remote.HasSecret() || r.Work.DryRun || r.Work.Lists.ReadsInput() {
		return w, false
	}
	line, errLine := argv.Parse(parsed.Model.Node, parsed.Args)
	remembered, errMemory := r.Memory.Merge(nil)
	here, errHere := os.Getwd()
	w = joblist.Waiting{Here: here, Disks: job.Spec().Job.Disks, Since: time.Now()}
	if named := r.Flags.Journal.Journal; named != "" && errHere == nil {
		w.Dir, errHere = query.Folder(named)
	}
	line.Flags = slices.DeleteFunc(line.Flags, func(word string) bool {
		name, _, _ := strings.Cut(word, "=")
		return !strings.HasPrefix(name, "--") || name == "--journal" || slices.ContainsFunc(parsed.Flags(), func(f *kong.Flag) bool {
			return name == "--"+f.Name && f.Group != nil && f.Group.Key == "Output" && !f.Tag.Has("remember")
		})
	})
	for _, name := range slices.Sorted(maps.Keys(remembered)) {
		if !r.Memory.Typed(name) {
			line.Flags = append(line.Flags, "--"+name+"="+remembered[name])
		}
	}
	w.Args = line.Words()
	return w, errLine == nil && errMemory == nil && errHere == nil
}

// waitingFor returns the command that a verb means, if it means one that has no job yet.
func waitingFor(list joblist.List, named string) (w joblist.Waiting, found bool, err error) {
	if named != "" {
		if named, err = query.Folder(named); err != nil {
			return w, false, err
		}
	}
	if w, found = list.WaitingFor(named); found && w.Running {
		return w, false, fmt.Errorf("%w: a process is still opening %s", journal.ErrBusy, w.Disks[0].Name)
	}
	return w, found, nil
}

// giveAgain runs a waiting command, with the flags of this one behind its own.
func giveAgain(parsed *kong.Context, w *joblist.Waiting) error {
	line, err := argv.Parse(parsed.Model.Node, w.Args)
	if err != nil {
		return err
	}
	present, err := argv.Parse(parsed.Model.Node, parsed.Args)
	if err != nil {
		return err
	}
	if line.Flags = append(line.Flags, present.Flags...); w.Dir != "" {
		line.Flags = append(line.Flags, "--journal="+w.Dir)
	}
	if err := os.Chdir(w.Here); err != nil {
		return exit.Refuse("the copy from %s was started in a folder that is gone: %w", w.Disks[0].Name, err)
	}
	// A process that detaches starts itself anew from these.
	os.Args = os.Args[:1]
	for _, word := range line.Words() {
		os.Args = append(os.Args, strings.Split(word, argv.Joint)...)
	}
	return execute(os.Args[1:])
}
