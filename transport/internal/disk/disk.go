// Package disk tells what can be seen from outside of the files and block devices
// that hold a side's data: who they are, their stamp, who else writes to them and
// who has. It is the same whether nbdcpy moves the data itself or a helper does.
package disk

import (
	"cmp"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/tenure"
)

// File is a regular file or a block device that is open.
type File struct {
	FD   int
	Path string // the name that has led to it
	Use  Use
}

// Use is what a side's own helper does with a file. It is zero without one.
type Use struct {
	Writes bool // it has the file open for writing
	// QEMU says that it holds QEMU's locks, and Alone that they let no other QEMU write.
	QEMU, Alone bool
	// OtherLocks says that it holds locks of another kind, which ours would meet.
	OtherLocks bool
	// Touched says that it has changed the file by opening it, as QEMU does some headers.
	Touched bool
	// Part says that a destination's disk lies at an unknown place in the file, whose rest may be others'.
	Part bool
}

func (u Use) qemuWrites() bool { return u.Writes && u.QEMU }

// unsteady reports whether the file's time may move although the disk has not changed.
func (u Use) unsteady() bool { return u.Touched || u.Part }

// Disk is a side's files during one generation. The first gives it its identity.
// Its methods may block, and may run side by side.
type Disk struct {
	side     *driver.Side
	files    []File
	identity driver.Identity
	ledger   *tenure.Ledger // nil for a source
	backings []int          // the files behind loop devices, which bear their tenures
	extents  []*extent
	beneath  atomic.Pointer[[]beneath]
}

// New takes at least one file, which must stay open until Close.
func New(side *driver.Side, files ...File) *Disk {
	d := &Disk{side: side, files: files, identity: identify(files[0].FD).Identity}
	if side.Source {
		return d
	}
	d.ledger = new(tenure.Ledger)
	for _, f := range files {
		d.ledger.Homes = append(d.ledger.Homes, d.homeOf(f))
		if f.Use.qemuWrites() {
			_ = osfile.SetLock(f.FD, unix.F_RDLCK, osfile.HelperLock) // or else others take it for a stranger
		}
		if side.Writable && !isDevice(f.FD) {
			d.extents = append(d.extents, newExtent(f.FD))
		}
	}
	return d
}

// Close leaves the files open.
func (d *Disk) Close() {
	for _, fd := range d.backings {
		osfile.CloseQuietly(fd)
	}
}

func (d *Disk) homeOf(f File) (home tenure.Home) {
	k, device, access := identify(f.FD), isDevice(f.FD), unix.O_RDONLY
	if d.side.Writable {
		access = unix.O_RDWR
	}
	switch {
	case k.Basis != driver.ByInode:
	case !device:
		home.Stores = append(home.Stores, tenure.Attribute{FD: f.FD, Path: osfile.Resolved(f.Path), Key: k.stampID})
	default:
		if fd, path, ok := openBacking(f.FD, access); ok {
			d.backings = append(d.backings, fd)
			home.Stores = append(home.Stores, tenure.Attribute{FD: fd, Path: path, Key: k.stampID})
		}
	}
	if d.side.StateDir == "" {
		return home
	}
	if device {
		home.Stores = append(home.Stores, tenure.OfHost(k.Identity))
	} else { // it may have been written through a loop device
		home.ReadOnly = append(home.ReadOnly, tenure.OfHost(k.Identity))
	}
	home.Stores = append(home.Stores, tenure.OfUser(d.side.StateDir, k.Identity))
	return home
}

// Describe fills in Identity, Writer, Custody and Mode.
func (d *Disk) Describe(info *driver.Info) {
	info.Identity, info.Writer, info.Custody = d.identity, d.writer(), d.custody()
	info.Mode = modeOf(d.files[0].FD)
}

// Sight is Completion.Sight.
func (d *Disk) Sight() *driver.Sight {
	return &driver.Sight{Identity: identifyPath(d.files[0].Path).Identity, Writer: d.writer(), Custody: d.custody()}
}

// Unopened is the Sight of a path that was Missing.
func Unopened(path string) *driver.Sight { return &driver.Sight{Identity: identifyPath(path).Identity} }

func (d *Disk) writer() (clause string) {
	for _, f := range d.files {
		clause = cmp.Or(clause, d.otherWriter(f))
	}
	return clause
}

func (d *Disk) custody() *driver.Custody {
	if d.ledger == nil {
		return nil
	}
	custody := d.ledger.Custody()
	if d.files[0].Use.Part { // other jobs may have other parts, but no clients' writes are taken to lie elsewhere
		custody.Tenures = slices.DeleteFunc(custody.Tenures, func(t driver.Tenure) bool { return !t.Clients })
		for i := range custody.Tenures {
			custody.Tenures[i].Start, custody.Tenures[i].End = osfile.AllData.Start, osfile.AllData.End
		}
	}
	return custody
}

// placed gives a tenure of a part the whole file if it has clients, and otherwise none of it.
func (d *Disk) placed(t *driver.Tenure) *driver.Tenure {
	if t == nil || !d.files[0].Use.Part {
		return t
	}
	placed := *t
	if placed.Start, placed.End = 0, 0; t.Clients {
		placed.End = osfile.AllData.End
	}
	return &placed
}

// Look answers Stat and Record.
func (d *Disk) Look(op *driver.Op) (*driver.Stamp, *driver.Sight, error) {
	if op.Kind != driver.Record {
		stamp, err := d.stat(d.stampNamed)
		return &stamp, d.Sight(), err
	}
	if err := Record(d.side, d.ledger, d.placed(op.Tenure)); err != nil {
		return nil, nil, err
	}
	stamp, err := d.stat(d.stampOpen)
	sight := d.Sight()
	sight.Identity = d.identity
	return &stamp, sight, err
}

// Record is the storing part of the op, for any side's ledger.
func Record(side *driver.Side, ledger *tenure.Ledger, t *driver.Tenure) error {
	if !side.Writable {
		return driver.Markf(unix.EPERM, "%s is open only for reading", side.Name)
	}
	err := tenure.Check(t)
	if err == nil {
		ledger.Record(*t)
	}
	return err
}
