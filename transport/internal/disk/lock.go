package disk

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// Locks are the ranges that a side has locked since its last Release. Each
// generation takes them again.
type Locks struct{ spans []osfile.Span }

// Begin starts a generation.
func (l *Locks) Begin(side *driver.Side) {
	if side.Released {
		l.spans = nil
	}
}

// Add remembers a range.
func (l *Locks) Add(s osfile.Span) {
	if !slices.Contains(l.spans, s) {
		l.spans = append(l.spans, s)
	}
}

// Take has lock take them all.
func (l *Locks) Take(lock func(osfile.Span) error) error {
	for _, s := range l.spans {
		if err := lock(s); err != nil {
			return err
		}
	}
	return nil
}

// Busy is the error for a side's file that another process has.
func Busy(side *driver.Side) error {
	return driver.Mark(driver.Markf(driver.ErrBusy, "another process is using %s", side.Name), unix.EBUSY)
}

func (d *Disk) lockKind() int16 {
	if d.side.Writable {
		return unix.F_WRLCK
	}
	return unix.F_RDLCK
}

// Lock takes a range of a file that nbdcpy reads and writes itself. If that has
// QEMU's bytes in it, the two keep each other out.
func (d *Disk) Lock(s osfile.Span) error {
	switch err := osfile.SetLock(d.files[0].FD, d.lockKind(), s); {
	case osfile.Conflicts(err):
		return Busy(d.side)
	case err != nil:
		return fmt.Errorf("cannot lock %s: %w", d.side.Name, err)
	}
	return nil
}

// LockBesideHelper takes a range of each file, but for the bytes that QEMU locks.
// A file that cannot be locked at all is left to the helper.
func (d *Disk) LockBesideHelper(s osfile.Span) error {
	before := osfile.Span{Start: s.Start, End: min(s.End, qemuLocks.Start)}
	after := osfile.Span{Start: max(s.Start, qemuLocks.End), End: s.End}
	for _, f := range d.files {
		for _, part := range []osfile.Span{before, after} {
			if !f.Use.OtherLocks && osfile.Conflicts(osfile.SetLock(f.FD, d.lockKind(), part)) {
				return Busy(d.side)
			}
		}
	}
	return nil
}
