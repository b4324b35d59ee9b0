package file

import (
	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
)

// look answers Stat and Record.
func (f *file) look(op *driver.Op) (*driver.Stamp, *driver.Sight, error) {
	if f.missing {
		return new(driver.Stamp), disk.Unopened(f.path), nil
	}
	return f.disk.Look(op)
}

// guard begins an op, unless that would confirm or hide the loss of what was written before.
func (t *task) guard() {
	f, op := t.file, &t.op
	reach := op.Offset + max(op.Length, int64(len(op.Buf)))
	if f.missing || op.Kind != driver.Flush && op.Kind != driver.Resize && (!changesData(op.Kind) || !f.disk.ReachesEnd(reach)) {
		t.begin()
	} else if f.disk.IntactMayBlock() {
		f.disk.IfIntact(f.gen, t.begin)
	} else if err := f.disk.Intact(); err != nil {
		f.gen.End(err)
	} else {
		t.begin()
	}
}
