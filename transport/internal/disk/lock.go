package disk

import (
	"cmp"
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

// Lock takes a range of a file that nbdcpy reads and writes itself. A range that
// is the whole file has QEMU's bytes in it, so the two keep each other out.
func (d *Disk) Lock(s osfile.Span) error {
	var err error
	if d.side.Shared {
		err = d.lockAround(d.files[0], s)
	} else {
		err = osfile.SetLock(d.files[0].FD, d.lockKind(), s)
	}
	switch {
	case osfile.Conflicts(err):
		return Busy(d.side)
	case err != nil:
		return fmt.Errorf("cannot lock %s: %w", d.side.Name, err)
	}
	return nil
}

// LockBesideHelper takes a range of each file. A file that cannot be locked at all is left to the helper.
func (d *Disk) LockBesideHelper(s osfile.Span) error {
	for _, f := range d.files {
		if !f.Use.OtherLocks && osfile.Conflicts(d.lockAround(f, s)) {
			return Busy(d.side)
		}
	}
	return nil
}

// lockAround takes a range but for the bytes that QEMU locks. Unless the helper is QEMU, it forbids QEMU's
// writes in QEMU's own way, which several shards can do at once, and conflicts with any that has the file open.
func (d *Disk) lockAround(f File, s osfile.Span) error {
	kind := d.lockKind()
	if s.End <= s.Start {
		return nil
	} else if f.Use.Part {
		kind, s = unix.F_RDLCK, osfile.AllData
	}
	err := cmp.Or(
		osfile.SetLock(f.FD, kind, osfile.Span{Start: s.Start, End: min(s.End, qemuLocks.Start)}),
		osfile.SetLock(f.FD, kind, osfile.Span{Start: max(s.Start, qemuLocks.End), End: s.End}))
	if err != nil || f.Use.QEMU || !d.side.Writable {
		return err
	}
	err = osfile.SetLock(f.FD, unix.F_RDLCK, osfile.Span{Start: qemuAloneByte, End: qemuAloneByte + 1})
	if lock, held := sharedLock(f.FD, qemuReadByte); err == nil && held && lock.isQEMUs() {
		return unix.EAGAIN
	}
	return err
}
