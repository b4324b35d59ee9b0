package runner

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/journal"
	"nbdcpy/transport"
)

// hashKind returns the kind of blkhash that the command line asks for, or nil if it leaves that to the job.
func (h *holder) hashKind() *journal.Hash {
	flags := h.work.Hashing
	switch {
	case flags == nil:
		return nil
	case flags.Blkhash.Kind == nil && h.Memory.Typed("blkhash-file") && (h.found == nil || h.found.Course.Hash.Algorithm == ""):
		return &options.DefaultHash
	}
	return flags.Blkhash.Kind
}

// hashes reports whether the command is to end with a blkhash.
func (h *holder) hashes() bool {
	d := &h.decision
	return h.work.Hashing != nil && d.Intent.Hash.Algorithm != "" && !d.Measures()
}

// checkHash finds out now what would otherwise lose the hash after the copy.
func (h *holder) checkHash() error {
	if kind := h.hashKind(); kind != nil && kind.Algorithm != "" && h.decision.Intent.Kind == journal.Served {
		return exit.Refuse("a job that is served has no blkhash, since clients change its destination")
	}
	if h.work.Hashing == nil || h.decision.Intent.Hash.Algorithm == "" {
		return nil
	}
	path := h.work.Hashing.File()
	target, errTarget := os.Stat(cmp.Or(path, "/dev/stdout"))
	isDisk := func(disk journal.Disk) bool {
		return slices.Contains(disk.Words, path) || errTarget == nil && namesFile(disk.Words, h.job.Dir, target)
	}
	stdout, errStdout := os.Stdout.Stat()
	toStdout := path == "" || errTarget == nil && errStdout == nil && os.SameFile(target, stdout)
	switch {
	case toStdout && IsDescriptor(h.ends[transport.Destination], unix.Stdout):
		return exit.Refuse("--blkhash cannot share standard output with the data: give --blkhash-file")
	case path == "":
		return nil
	case h.distrust != nil && !h.Memory.Typed("blkhash-file"):
		return exit.Advise(exit.Refuse("not taking --blkhash-file from this journal: %w", h.distrust), "Give that flag anew.")
	case slices.ContainsFunc(h.job.Disks[:], isDisk):
		return exit.Refuse("--blkhash-file names one of the disks or a file in its command, which the hash would replace")
	case errTarget == nil && target.IsDir():
		return exit.Refuse("--blkhash-file %s is a folder", path)
	case errTarget != nil:
		path = filepath.Dir(path)
	}
	if err := unix.Access(path, unix.W_OK); err != nil {
		return exit.Refuse("--blkhash-file cannot be written: %s: %w", path, err)
	}
	return nil
}

// writeHash puts a finished job's hash into its file, if it has one.
func (h *holder) writeHash(state *journal.State) error {
	if !h.hashes() || h.work.Hashing.File() == "" {
		return nil
	}
	file, err := os.OpenFile(h.work.Hashing.File(), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err == nil {
		_, err = fmt.Fprintln(file, state.Course.Hash.Sum)
		if errSync := file.Sync(); !errors.Is(errSync, unix.EINVAL) { // as of a pipe
			err = cmp.Or(err, errSync)
		}
		err = cmp.Or(err, file.Close())
	}
	if err != nil {
		return fmt.Errorf("the copy is complete and its blkhash is %s, which cannot be written: %w", state.Course.Hash.Sum, err)
	}
	return nil
}
