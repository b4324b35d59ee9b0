package wrapper

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
)

const (
	// MaxRead bounds one read of a Disk.
	MaxRead = 4 << 20
	// maxRunBlocks bounds the blocks that one process of xz is given.
	maxRunBlocks = 4096
)

// ErrOutgrown says that the disk is larger than a Guess has it.
var ErrOutgrown = errors.New("its first zstd frame is followed by others")

var errWrongSize = errors.New("it does not unpack to the size that it had at first")

// Disk reads what is inside a file at any offset, and fastest in ascending order. It is
// for one goroutine. A part's checksum comes at its end, and no byte is given before that
// has held: a small part waits in memory, and a large one is unpacked twice. Only an Early
// file gives a large part at once, but for its last byte. Check then speaks for the others.
type Disk struct {
	ctx   context.Context
	file  *File
	index *Index

	recent   []byte // a ring, with the disk from Oldest up to at
	from, at int64
	run      *Stream // nil between runs of parts
	next     int     // the part behind the run
	blocks   int     // in the next run
	// furthest is the most that at has been, and wasted what was unpacked again only to be passed over.
	furthest, wasted int64
}

// Disk returns the file's disk, which can be read until ctx ends or a read fails. It
// keeps recentBytes, which are at least twice MaxRead, for reads that come a little out of order.
func (f *File) Disk(ctx context.Context, index *Index, recentBytes int64) *Disk {
	file := *f
	file.heldBytes = index.heldBytes()
	return &Disk{ctx: ctx, file: &file, index: index, recent: make([]byte, min(recentBytes+file.heldBytes, index.Size)), blocks: maxRunBlocks}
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
	if !d.index.large(last) {
		end = d.index.start(last + 1)
	}
	if err := d.pass(end); err != nil {
		return 0, err
	}
	n := copy(p, d.recent[offset%int64(len(d.recent)):])
	copy(p[n:], d.recent)
	if d.index.large(last) && d.index.trust[last] == unread {
		d.index.trust[last] = owed
	}
	return len(p), nil
}

// Check goes on to the checksums of all the bytes that Disks of this index have given.
func (d *Disk) Check() error {
	for _, part := range slices.Sorted(maps.Keys(d.index.trust)) {
		if d.index.trust[part] != owed {
			continue
		}
		if _, err := d.ReadAt(make([]byte, 1), d.index.start(part+1)-1); err != nil {
			return err
		}
	}
	if d.index.outgrown {
		return ErrOutgrown
	}
	return nil
}

// seek starts anew at the part that has offset, unless it is as quick to go on.
func (d *Disk) seek(offset int64) error {
	part := d.index.partAt(offset)
	start := d.index.start(part)
	if start > d.at && d.run != nil && d.index.trust[d.next-1] == owed { // which Check would have to start again
		if err := d.pass(d.index.start(d.next)); err != nil {
			return err
		}
	}
	if start > d.at || offset < d.Oldest() {
		d.Close()
		d.from, d.at, d.next, d.blocks = start, start, part, 1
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
			d.endRun()
			return nil
		} else if errors.Is(err, io.EOF) {
			return d.file.damage(errWrongSize)
		} else if err != nil || d.at < end {
			return err
		}
	}
	switch _, err = io.ReadFull(d.run, make([]byte, 1)); {
	case err == nil && d.index.guessed: // the decoder holds a frame to its size and checksum before it starts the next
		d.index.outgrown = true
	case err == nil:
		return d.file.damage(errWrongSize)
	case !errors.Is(err, io.EOF):
		return err
	}
	d.endRun()
	return nil
}

// endRun follows the run's last checksum.
func (d *Disk) endRun() {
	if d.Close(); d.index.large(d.next - 1) {
		d.index.trust[d.next-1] = proven
	}
}

// open starts a run at the next part. After a jump the runs of xz grow slowly, since it reads far ahead.
func (d *Disk) open() (err error) {
	x, file, end := d.index, d.file, d.next+1
	if x.large(d.next) { // which is a run of its own
		if file = x.Steady(file); !file.Early && x.trust[d.next] != proven {
			err = d.prove(file)
		}
	} else {
		for isBlock := x.parts[d.next].unpadded != 0; end < len(x.parts) && !x.large(end) && (!isBlock || end < d.next+d.blocks); {
			end++
		}
	}
	if err == nil {
		d.run, d.next, err = file.unpackParts(d.ctx, x, d.next, end)
	}
	d.blocks = min(4*d.blocks, maxRunBlocks)
	return err
}

// prove unpacks the next part only for its checksum.
func (d *Disk) prove(steady *File) error {
	trial, _, err := steady.unpackParts(d.ctx, d.index, d.next, d.next+1)
	if err == nil {
		_, err = trial.drain(d.ctx)
	}
	if err == nil {
		d.index.trust[d.next] = proven
	}
	return err
}

// Close ends the decoder.
func (d *Disk) Close() {
	if d.run != nil {
		_ = d.run.Close()
		d.run = nil
	}
}
