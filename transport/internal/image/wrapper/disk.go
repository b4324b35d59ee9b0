package wrapper

import (
	"context"
	"errors"
	"io"
)

const (
	// MaxRead bounds one read of a Disk.
	MaxRead = 4 << 20
	// maxRunBlocks bounds the blocks that one process of xz is given.
	maxRunBlocks = 4096
)

var errWrongSize = errors.New("it does not unpack to the size that it had at first")

// Disk reads what is inside a file at any offset, and fastest in ascending order. It is
// for one goroutine. A part's checksum comes at its end, so the part's last byte is given
// only once that has held: whoever has read all of a part has had the right bytes.
// Of a Fickle file, no byte is given before then.
type Disk struct {
	ctx   context.Context
	file  *File
	index *Index

	recent   []byte // a ring, with the disk from Oldest up to at
	from, at int64
	run      *Stream // nil between runs of parts
	next     int     // the part behind the run
	blocks   int     // in the next run
	// unchecked is the end of the part from which bytes were given last.
	unchecked int64
	// furthest is the most that at has been, and wasted what was unpacked again only to be passed over.
	furthest, wasted int64
}

// Disk returns the file's disk, which can be read until ctx ends or a read fails. It
// keeps recentBytes, which are at least twice MaxRead, for reads that come a little out of order.
func (f *File) Disk(ctx context.Context, index *Index, recentBytes int64) *Disk {
	if f.Fickle {
		recentBytes += index.heldBytes()
	}
	return &Disk{ctx: ctx, file: f, index: index, recent: make([]byte, min(recentBytes, index.Size)), blocks: maxRunBlocks}
}

// Oldest is the lowest offset that can be read without going back in the file.
func (d *Disk) Oldest() int64 { return max(d.from, d.at-int64(len(d.recent))) }

// Wasted counts the bytes that reads out of order have had unpacked in vain.
func (d *Disk) Wasted() int64 { return d.wasted }

// ReadAt takes a range within the disk, of up to MaxRead.
func (d *Disk) ReadAt(p []byte, offset int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	end := offset + int64(len(p))
	if err := d.seek(offset); err != nil {
		return 0, err
	}
	last := d.index.partAt(end - 1)
	if d.file.Fickle && !d.index.needsProof(last) {
		end = d.index.start(last + 1)
	}
	if err := d.pass(end); err != nil {
		return 0, err
	}
	n := copy(p, d.recent[offset%int64(len(d.recent)):])
	copy(p[n:], d.recent)
	d.unchecked = max(d.unchecked, d.index.start(last+1))
	return len(p), nil
}

// Check goes on to the checksum that covers the latest read.
func (d *Disk) Check() error {
	if d.index.checked || d.file.Fickle || d.unchecked == 0 {
		return nil
	}
	return d.pass(d.unchecked)
}

// seek starts anew at the part that has offset, unless it is as quick to go on.
func (d *Disk) seek(offset int64) error {
	part := d.index.partAt(offset)
	start := d.index.start(part)
	if skips := start > d.at; skips || offset < d.Oldest() {
		if skips {
			if err := d.Check(); err != nil {
				return err
			}
		}
		if start > d.at || offset < d.Oldest() {
			d.Close()
			d.from, d.at, d.next, d.blocks, d.unchecked = start, start, part, 1, 0
		}
	}
	d.wasted += max(min(offset, d.furthest)-d.at, 0)
	return nil
}

// pass unpacks beyond end, or up to it if a run ends there.
func (d *Disk) pass(end int64) error {
	for d.at < end || d.at == end && d.run != nil {
		if err := d.step(); err != nil {
			return err
		}
	}
	return nil
}

func (d *Disk) step() (err error) {
	if err = d.ctx.Err(); err == nil && d.run == nil {
		err = d.open()
	}
	if err != nil {
		return err
	}
	end, place := d.index.start(d.next), d.at%int64(len(d.recent))
	if d.at < end {
		n, err := d.run.Read(d.recent[place:][:min(bufferBytes, end-d.at, int64(len(d.recent))-place)])
		d.at += int64(n)
		d.furthest = max(d.furthest, d.at)
		if errors.Is(err, io.EOF) && d.at == end {
			d.Close()
			return nil
		} else if errors.Is(err, io.EOF) {
			return d.file.damage(errWrongSize)
		} else if err != nil || d.at < end {
			return err
		}
	}
	if _, err = io.ReadFull(d.run, make([]byte, 1)); err == nil {
		return d.file.damage(errWrongSize)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	d.Close()
	return nil
}

// open starts a run at the next part. After a jump the runs of xz grow slowly, since it reads far ahead.
func (d *Disk) open() (err error) {
	file, end := d.file, len(d.index.parts)
	if d.index.parts[d.next].unpadded != 0 {
		end = min(d.next+d.blocks, end)
	}
	if file.Fickle && d.index.needsProof(d.next) {
		if file, err = file.proven(d.ctx, d.index, d.next); err != nil {
			return err
		}
		end = d.next + 1
	}
	for part := d.next + 1; file.Fickle && part < end; part++ {
		if d.index.needsProof(part) { // which is of a run of its own
			end = part
		}
	}
	d.run, d.next, err = file.unpackParts(d.ctx, d.index, d.next, end)
	d.blocks = min(4*d.blocks, maxRunBlocks)
	return err
}

// Close ends the decoder.
func (d *Disk) Close() {
	if d.run != nil {
		_ = d.run.Close()
		d.run = nil
	}
}
