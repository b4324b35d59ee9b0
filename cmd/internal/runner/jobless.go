package runner

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// A dry run and a comparison of two disks work on a journal in memory, and leave no job.

// Compare checks two disks against each other.
func (r *Runner) Compare(flags *options.NewJob, work Work) report.Outcome {
	h := r.newHolder(work)
	h.ends, h.jobless = [2]transport.Endpoint{flags.Source.Endpoint, flags.Destination.Endpoint}, true
	return h.finish(h.compare(flags))
}

func (h *holder) compare(flags *options.NewJob) (err error) {
	switch {
	case h.work.Check.Repair:
		return exit.Refuse("--repair is for a job: sync SRC DST writes what differs")
	case h.Memory.Typed("journal"):
		return exit.Refuse("verify SRC DST has no job: leave out --journal, or leave out SRC and DST")
	}
	spec := specOf(flags, h.ends)
	if h.folder, err = journal.InMemory(); err != nil {
		return err
	}
	if err := h.decideNew(&spec); err != nil {
		return err
	}
	return h.run(func() (recovery.Report, error) { return h.session.Compare(spec) })
}

// rehearse swaps the folder of a dry run for a copy. The real one stays locked meanwhile.
func (h *holder) rehearse() (err error) {
	if h.work.DryRun {
		h.jobless, h.real = true, h.folder
		h.folder, err = h.real.Scratch()
	}
	return err
}

// imagine gives a dry run a folder that is not there, and makes neither it nor its parents.
func (h *holder) imagine(dir string) (err error) {
	h.jobless = true
	h.folder, err = journal.OnFS(vfs.NewMem(), dir)
	return err
}

// rehearsesServing reports whether a dry run stands for a command that would serve.
func (h *holder) rehearsesServing() bool {
	return h.decision.Measures() && h.decision.Intent.Kind == journal.Served && h.work.Export != nil
}

// tryAddress checks the address of such a dry run, unless that is in the journal's folder, which may not exist.
func (h *holder) tryAddress() error {
	if address := h.work.Export.Listen.URI; address == (nbd.URI{}) || filepath.Dir(address.Socket) == h.folder.Dir() {
		return nil
	}
	err := h.bind()
	if err == nil {
		h.export.Close()
		h.export = nil
	}
	return err
}

// sparesImage reports whether a dry run opens its destination for reading only, because
// QEMU rewrites parts of an image that it opens for writing. One that cannot be written is left to be refused.
func (h *holder) sparesImage() bool {
	address, format := status.CutFormat(h.ends[transport.Destination].Words())
	return h.work.DryRun && format != "" && (unix.Access(address[0], unix.W_OK) == nil || isRemote(h.ends[transport.Destination]) && h.found != nil)
}

// finishJobless is finish for such a command.
func (h *holder) finishJobless(err error) report.Outcome {
	if h.real != nil {
		defer func() { _ = h.real.Close() }() // nothing was written to it
	}
	if h.store != nil {
		err = errors.Join(err, h.store.Close())
	}
	if h.lock != nil {
		h.lock.Release()
	}
	if errors.Is(err, scheduler.ErrStopped) {
		err = fmt.Errorf("%w before the end; nothing was written", err)
	}
	outcome := report.Outcome{Err: exit.AfterSignal(err, int(h.signalCode.Load())), Elapsed: time.Since(h.began), Verification: h.verification}
	if err != nil || !h.work.DryRun {
		return outcome
	}
	job := &h.state().Job
	outcome.Measure, outcome.Summary = &report.Measure{DryRun: true}, "dry run: a pipe's size and data are not known until it is read"
	if !job.Unbounded {
		outcome.Measure.SizeBytes = &job.Length
		outcome.Summary = "dry run: " + units.Bytes(job.Length) + " in all"
	}
	if h.dataBytes >= 0 {
		outcome.Measure.DataBytes = &h.dataBytes
		outcome.Summary += ", with " + units.Bytes(h.dataBytes) + " of data to read"
	}
	// Only a new job that goes by no list of changes is sure to hash the data as it passes.
	if h.wouldHash() && (h.found != nil || h.work.changed != nil || h.work.Bitmap != "") {
		outcome.Summary += ", and perhaps all the rest for the blkhash"
	}
	outcome.Summary += "; nothing was written"
	return outcome
}

// wouldHash reports whether a dry run stands for a command that has a blkhash to make.
func (h *holder) wouldHash() bool {
	intent := &h.decision.Intent
	return intent.Hash.Owed() || intent.Hash.Algorithm != "" && intent.Sync.Asked
}
