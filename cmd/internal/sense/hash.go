package sense

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/journal"
	"nbdcpy/transport"
)

// checkHash finds out now what would otherwise lose the hash after the copy.
func (c *Command) checkHash() error {
	if kind := c.Work.HashKind(c.Memory, c.Found != nil && c.Found.Course.Hash.Algorithm != ""); kind != nil && kind.Algorithm != "" && c.Pass.Decision.Intent.Kind == journal.Served {
		return exit.Refuse("a job that is served has no blkhash, since clients change its destination")
	}
	if c.Work.Hashing == nil || c.Pass.Decision.Intent.Hash.Algorithm == "" {
		return nil
	}
	path := c.Work.Hashing.File()
	target, errTarget := os.Stat(cmp.Or(path, "/dev/stdout"))
	isDisk := func(disk journal.Disk) bool {
		address := transport.Address(disk.Words)
		return address.Mentions(path) || errTarget == nil && address.Names(target, c.Pass.Decision.Job.Dir)
	}
	stdout, errStdout := os.Stdout.Stat()
	toStdout := path == "" || errTarget == nil && errStdout == nil && os.SameFile(target, stdout)
	switch {
	case toStdout && IsDescriptor(c.Pass.Ends[transport.Destination], unix.Stdout):
		return exit.Refuse("--blkhash cannot share standard output with the data: give --blkhash-file")
	case path == "":
		return nil
	case c.Distrust != nil && !c.Memory.Typed("blkhash-file"):
		return exit.Advise(exit.Refuse("not taking --blkhash-file from this journal: %w", c.Distrust), "Give that flag anew.")
	case slices.ContainsFunc(c.Pass.Decision.Job.Disks[:], isDisk):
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
