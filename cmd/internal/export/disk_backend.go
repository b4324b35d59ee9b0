package export

import (
	"cmp"
	"context"

	"nbdcpy/nbd"
	"nbdcpy/transport"
)

// zeroChunkBytes is how much is written at once where the endpoint cannot zero.
const zeroChunkBytes = 1 << 20

var zeroes [zeroChunkBytes]byte

// pieces calls do for each part of a range, cut where the endpoint's limit demands.
func (d *Disk) pieces(ctx context.Context, offset, length, limit int64, do func(offset, length int64) error) error {
	unit := d.Info.MinBlock
	for end := offset + length; offset < end; {
		n := min(end-offset, max(limit&^(unit-1), unit)-offset&(unit-1))
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := do(offset, n); err != nil {
			return err
		}
		offset += n
	}
	return nil
}

func (d *Disk) transfer(ctx context.Context, kind transport.Kind, p []byte, offset int64) error {
	return d.pieces(ctx, offset, int64(len(p)), d.Info.MaxRequest, func(at, n int64) error {
		op := transport.Op{Kind: kind, Offset: at, Length: n, Buf: p[at-offset:][:n]}
		if kind == transport.Write {
			return d.change(op)
		}
		return d.do(op).Err
	})
}

// change carries out a write or a zero. It makes it durable at once where no later flush
// could, and where the endpoint is a helper, whose cache ends with this process.
func (d *Disk) change(op transport.Op) error {
	helper := d.Info.Medium == transport.Export && d.Info.Identity.Basis != transport.ByAddress
	if d.Info.CanFUA && (helper || !d.Info.CanFlush) {
		op.Flags |= transport.FUA
	}
	if err := d.do(op).Err; err != nil || !helper || d.Info.CanFUA {
		return err
	}
	return d.flush()
}

// ReadAt implements nbd.Backend.
func (d *Disk) ReadAt(ctx context.Context, p []byte, offset int64) error {
	return d.transfer(ctx, transport.Read, p, offset)
}

// WriteAt implements nbd.Backend. Clients may write at any alignment, which the endpoint may not allow.
func (d *Disk) WriteAt(ctx context.Context, p []byte, offset int64) error {
	mask := d.Info.MinBlock - 1
	start, end := offset&^mask, min((offset+int64(len(p))+mask)&^mask, d.Info.Size)
	if end-start == int64(len(p)) {
		d.padding.RLock()
		defer d.padding.RUnlock()
		return d.transfer(ctx, transport.Write, p, offset)
	}
	d.padding.Lock()
	defer d.padding.Unlock()
	whole := make([]byte, end-start)
	if err := d.ReadAt(ctx, whole, start); err != nil {
		return err
	}
	copy(whole[offset-start:], p)
	return d.transfer(ctx, transport.Write, whole, start)
}

func (d *Disk) writeZeroes(ctx context.Context, offset, length int64) error {
	return d.pieces(ctx, offset, length, zeroChunkBytes, func(at, n int64) error { return d.WriteAt(ctx, zeroes[:n], at) })
}

// Zero implements nbd.Backend.
func (d *Disk) Zero(ctx context.Context, offset, length int64, noHole bool) error {
	mask, flags := d.Info.MinBlock-1, transport.Flags(0)
	start, end := (offset+mask)&^mask, (offset+length)&^mask
	if !d.Info.CanZero || start >= end {
		return d.writeZeroes(ctx, offset, length)
	}
	if noHole {
		flags |= transport.NoHole
	}
	err := d.pieces(ctx, start, end-start, cmp.Or(d.Info.MaxZero, d.Info.MaxSpan), func(at, n int64) error {
		d.padding.RLock()
		err := d.change(transport.Op{Kind: transport.Zero, Flags: flags, Offset: at, Length: n})
		if d.padding.RUnlock(); unsupported(err) {
			return d.writeZeroes(ctx, at, n)
		}
		return err
	})
	return cmp.Or(err, d.writeZeroes(ctx, offset, start-offset), d.writeZeroes(ctx, end, offset+length-end))
}

// Trim zeroes, as in a job's export.
func (d *Disk) Trim(ctx context.Context, offset, length int64) error {
	return d.Zero(ctx, offset, length, false)
}

// Flush implements nbd.Backend.
func (d *Disk) Flush(context.Context) error { return d.flush() }

// Extents implements nbd.Backend.
func (d *Disk) Extents(_ context.Context, offset, length int64) ([]nbd.Extent, error) {
	if !d.Info.CanExtents {
		return []nbd.Extent{{Length: length}}, nil
	}
	c := d.do(transport.Op{Kind: transport.Allocation, Offset: offset, Length: min(length, d.Info.MaxSpan)})
	extents := make([]nbd.Extent, len(c.Extents))
	for i, extent := range c.Extents {
		extents[i] = nbd.Extent(extent)
	}
	return extents, c.Err
}
