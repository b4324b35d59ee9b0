package demo

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"slices"
	"sync"

	"nbdcpy/nbd"
)

// disk is an NBD backend in memory, with a cache that a power cut empties.
type disk struct {
	mu   sync.Mutex
	data []byte
	// undo has what each write since the last flush replaced.
	undo []overwritten
	// alarm is called once, when untilAlarm more bytes have been changed.
	alarm      func()
	untilAlarm int64
}

type overwritten struct {
	offset int64
	data   []byte
}

// generatedDisk has random data, with a stretch of zeroes early on and another at its end.
func generatedDisk(size int) *disk {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	clear(data[size/8 : size/4])
	clear(data[size-size/8:])
	return &disk{data: data}
}

// usedDisk has no zeroes, so that any range that a copy leaves out shows.
func usedDisk(size int) *disk { return &disk{data: bytes.Repeat([]byte{0xee}, size)} }

func (d *disk) ReadAt(_ context.Context, p []byte, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	copy(p, d.data[offset:])
	return nil
}

func (d *disk) change(offset, length int64, fill func([]byte)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	target := d.data[offset : offset+length]
	d.undo = append(d.undo, overwritten{offset, slices.Clone(target)})
	fill(target)
	if d.untilAlarm -= length; d.alarm != nil && d.untilAlarm <= 0 {
		d.alarm()
		d.alarm = nil
	}
	return nil
}

// after calls alarm once this many more bytes have been changed, before the last change is answered.
func (d *disk) after(bytes int64, alarm func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.alarm, d.untilAlarm = alarm, bytes
}

func (d *disk) WriteAt(_ context.Context, p []byte, offset int64) error {
	return d.change(offset, int64(len(p)), func(target []byte) { copy(target, p) })
}

func (d *disk) Zero(_ context.Context, offset, length int64, _ bool) error {
	return d.change(offset, length, func(target []byte) { clear(target) })
}

func (*disk) Trim(context.Context, int64, int64) error { return nil }

func (d *disk) Flush(context.Context) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.undo = nil
	return nil
}

// Extents calls everything data, and leaves the zeroes for the copy to find.
func (*disk) Extents(_ context.Context, _, length int64) ([]nbd.Extent, error) {
	return []nbd.Extent{{Length: length}}, nil
}

// unflushed counts the bytes that a power cut would lose.
func (d *disk) unflushed() (bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, old := range d.undo {
		bytes += int64(len(old.data))
	}
	return bytes
}

// cutPower takes back every write that was not flushed.
func (d *disk) cutPower() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, old := range slices.Backward(d.undo) {
		copy(d.data[old.offset:], old.data)
	}
	d.undo = nil
}

// served is a disk behind an NBD server.
type served struct {
	*disk
	server *nbd.Server
	link   *link
}

func serve(d *disk, listener net.Listener, readOnly bool) served {
	s := served{d, nbd.NewServer(nbd.ServerConfig{Backend: d, Size: int64(len(d.data)), ReadOnly: readOnly}), &link{Listener: listener}}
	go func() { _ = s.server.Serve(s.link) }() // if it fails, so does the copy
	return s
}
