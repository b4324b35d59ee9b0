package disk

import (
	"errors"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// extent is how far a destination file is known to reach. A file that is cut short
// stays shorter than that until a write reaches it, which would hide the loss.
type extent struct {
	fd     int
	remote bool
	linked bool // it has had a name, which a temporary file never has
	end    atomic.Int64
}

func newExtent(fd int) *extent {
	e := &extent{fd: fd, remote: osfile.FilesystemOf(fd).Remote()}
	size, linked, _ := e.measure()
	e.linked = linked
	e.end.Store(size)
	return e
}

func (e *extent) measure() (size int64, linked bool, err error) {
	if e.remote { // asked for the times too, NFS would first write all that is cached
		var st unix.Statx_t
		if err = unix.Statx(e.fd, "", unix.AT_EMPTY_PATH, unix.STATX_SIZE|unix.STATX_NLINK, &st); !lacksStatx(err) {
			return int64(st.Size), st.Nlink > 0, err
		}
	}
	var st unix.Stat_t
	err = unix.Fstat(e.fd, &st)
	return st.Size, st.Nlink > 0, err
}

// grown passes over a remote file, which may fail to store a write that it has
// taken. That error is for the next Flush to tell.
func (e *extent) grown(end int64) {
	if !e.remote {
		e.reach(end)
	}
}

func (e *extent) reach(end int64) {
	for known := e.end.Load(); end > known && !e.end.CompareAndSwap(known, end); {
		known = e.end.Load()
	}
}

// Intact returns the cause with which to end the generation, if a file that is
// written has shrunk or been removed. It passes any that cannot be measured.
func (d *Disk) Intact() error {
	for _, e := range d.extents {
		known := e.end.Load()
		switch size, linked, err := e.measure(); {
		case errors.Is(err, unix.ESTALE), err == nil && e.linked && !linked:
			return harmed("%s was removed or replaced while it was being written", d.side.Name)
		case err != nil:
		case size < known:
			return harmed("%s has shrunk from %d to %d bytes while it was being written", d.side.Name, known, size)
		default:
			e.grown(size)
		}
	}
	return nil
}

// harmed is final, since the file may have its size again by the next Connect, or its helper never start.
func harmed(format string, args ...any) error {
	return driver.Mark(driver.Markf(driver.ErrUnusable, format, args...), unix.ESTALE)
}

// IntactMayBlock reports whether Intact must be kept off the loop.
func (d *Disk) IntactMayBlock() bool {
	return slices.ContainsFunc(d.extents, func(e *extent) bool { return e.remote })
}

// IfIntact asks Intact on a goroutine. It then runs next on the loop, or ends the generation.
func (d *Disk) IfIntact(g *driver.Generation, next func()) {
	var err error
	g.Spawn(func() { err = d.Intact() }, func() {
		if err != nil {
			g.End(err)
		} else if !g.Ending() {
			next()
		}
	})
}

// ReachesEnd reports whether a change up to this offset of a file must wait for Intact. It never blocks.
func (d *Disk) ReachesEnd(offset int64) bool {
	return slices.ContainsFunc(d.extents, func(e *extent) bool { return offset >= e.end.Load() })
}

// Wrote notes that the one file has been written up to this offset. It never blocks.
func (d *Disk) Wrote(offset int64) {
	for _, e := range d.extents {
		e.grown(offset)
	}
}

// Resized notes that the one file has been given this size, or at least this size.
func (d *Disk) Resized(size int64, atLeast bool) {
	for _, e := range d.extents {
		if atLeast {
			e.reach(size)
		} else {
			e.end.Store(size)
		}
	}
}
