package image

import (
	"cmp"
	"errors"
	"io"
	"math"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/scratch"
	"nbdcpy/transport/internal/image/wrapper"
)

const (
	// recentBytes are kept for reads that come late. A far end's come by several paths, which overtake each other.
	recentBytes    = 16 << 20
	farRecentBytes = 64 << 20
	// maxHanded bounds the ops among which the next is chosen.
	maxHanded = 1024
	// A disk is unpacked after all once reads out of order have wasted wastedDisks times its size, and leastWaste.
	wastedDisks = 3
	leastWaste  = 256 << 20
)

// serveRaw unpacks a raw disk as it is read.
func (u *unwrapping) serveRaw(p piece, kind wrapper.Kind) (driver.Driver, driver.Info, error) {
	file := u.compressed(p.Source, kind)
	if file.ReadsAll() && kind != wrapper.None {
		file.Source = u.downloaded(p)
	}
	index, err := u.index(p, *file)
	if err != nil {
		return nil, driver.Info{}, err
	}
	if index.HasLargeParts() && !file.ReadsAll() { // one cannot be fetched from its middle
		file.Source = u.downloaded(p)
	}
	if index.HasLargeParts() && !file.Early {
		u.gen.Side.Tell("%s has large blocks or frames, so each is first unpacked for its checksum", u.gen.Side.Name)
	}
	recent := int64(recentBytes)
	if u.gen.Side.Far {
		recent = farRecentBytes
	}
	d := &inflating{
		unwrapping: u, name: p.name, file: file, index: index, disk: file.Disk(u.gen.Ctx, index, recent),
		calls: make(chan *driver.Call, maxHanded), ended: make(chan struct{}),
	}
	if done, has := u.files[p.name]; has {
		d.unpacked = done.local
	} else if kind == wrapper.None && p.checked {
		d.unpacked = p.Cache(u.gen.Ctx)
	} else if kind == wrapper.None && p.Seeks {
		d.unpacked = p.ReaderAt(u.gen.Ctx)
	}
	go d.work()
	info := driver.LocalInfo(driver.Export, index.Size)
	info.ReadOnly, info.MaxRequest = true, wrapper.MaxRead
	if index.HasLargeParts() && file.Early {
		info.Reading = index.Reading()
	}
	return d, info, nil
}

// index is found once for each version. It is guessed where the copy would else wait for a download.
func (u *unwrapping) index(p piece, file wrapper.File) (index *wrapper.Index, err error) {
	if index = u.indexes[p.name]; index != nil {
		return index, nil
	}
	// An earlier far end may have fetched it all, and found the guess wrong.
	awaited := p.origin != nil && (u.download == nil || u.download.Kept() < p.Size)
	// A guess has to outlast its generation, which takes a version.
	if file.Early && u.gen.Side.Unwrapping.Guesses && awaited && u.version != (driver.Stamp{}) && !u.outgrown {
		index, err = file.Guess(u.gen.Ctx)
	}
	if file.Ignored = u.tellIgnored; index == nil && err == nil {
		index, err = file.Index(u.gen.Ctx)
	}
	if err == nil {
		u.indexes[p.name] = index
	}
	return index, err
}

// inflating is the driver of such a disk. One goroutine does its reads, in ascending order where it can.
type inflating struct {
	driver.Local
	*unwrapping
	waiting []driver.Op
	handed  int
	calls   chan *driver.Call // whose N is the offset
	ended   chan struct{}

	// These belong to the goroutine.
	name     string
	file     *wrapper.File
	index    *wrapper.Index
	disk     *wrapper.Disk
	unpacked io.ReaderAt // takes the place of disk, unless it is nil
	tried    bool        // to unpack it
}

func (d *inflating) Start(op driver.Op) {
	switch op.Kind {
	case driver.Read:
		d.waiting = append(d.waiting, op)
	case driver.Flush:
		op.Offset = math.MaxInt64
		d.waiting = append(d.waiting, op)
	case driver.Spread:
	default:
		d.gen.Report(driver.Completion{Tag: op.Tag, Err: driver.ErrUnsupported})
	}
}

func (d *inflating) Push() bool {
	slices.SortFunc(d.waiting, func(a, b driver.Op) int { return cmp.Compare(a.Offset, b.Offset) })
	n := min(len(d.waiting), maxHanded-d.handed)
	for _, op := range d.waiting[:n] {
		c := &driver.Call{Owner: d.gen, N: int(op.Offset)}
		c.Work = func() { c.Err = d.classify(d.perform(op)) }
		// No error is that of one range, to be taken for a bad sector.
		c.Done = func() {
			if d.handed--; c.Err != nil {
				d.gen.End(c.Err)
			}
			d.gen.Report(driver.Completion{Tag: op.Tag})
		}
		c.Hand(d.calls)
	}
	d.waiting, d.handed = slices.Delete(d.waiting, 0, n), d.handed+n
	return false
}

func (d *inflating) work() {
	defer close(d.ended)
	defer d.disk.Close()
	var failure error
	for c := range d.calls {
		for calls := []*driver.Call{c}; len(calls) > 0; {
			for len(d.calls) > 0 {
				calls = append(calls, <-d.calls)
			}
			// What lies behind comes last, as the difference wraps around.
			oldest := int(d.disk.Oldest())
			next := slices.MinFunc(calls, func(a, b *driver.Call) int { return cmp.Compare(uint(a.N-oldest), uint(b.N-oldest)) })
			if next.Err = failure; failure == nil {
				next.Work()
			}
			failure, calls = next.Err, slices.DeleteFunc(calls, func(c *driver.Call) bool { return c == next })
			next.Post()
		}
	}
}

func (d *inflating) perform(op driver.Op) error {
	if d.unpacked == nil && !d.tried && !d.index.Guessed() && d.disk.Wasted()/wastedDisks > d.index.Size && d.disk.Wasted() > leastWaste {
		if err := d.unpackAll(); err != nil {
			return err
		}
	}
	var from io.ReaderAt = d.disk
	switch {
	case op.Kind == driver.Flush && d.unpacked == nil:
		return d.check()
	case op.Kind == driver.Flush:
		return nil
	case op.Offset+int64(len(op.Buf)) > d.index.Size:
		return errors.New("a read runs past the end of the disk")
	case d.unpacked != nil:
		from = d.unpacked
	}
	for at := 0; at < len(op.Buf); at += wrapper.MaxRead {
		if _, err := from.ReadAt(op.Buf[at:min(at+wrapper.MaxRead, len(op.Buf))], op.Offset+int64(at)); err != nil {
			return err
		}
	}
	return nil
}

// check leaves it to the next generation to find the size of a disk that was guessed wrong.
func (d *inflating) check() error {
	err := d.disk.Check()
	if errors.Is(err, wrapper.ErrOutgrown) {
		d.outgrown = true
		delete(d.indexes, d.name)
	}
	return err
}

// unpackAll leaves things as they are if there is no room.
func (d *inflating) unpackAll() error {
	d.tried = true
	d.gen.Side.Tell("unpacking %s into %s, since it is read out of order", d.gen.Side.Name, driver.Printable(scratch.Folder()))
	switch all, err := d.store(d.name, d.index.Steady(d.file), max(d.file.Size, 0)); {
	case errors.Is(err, driver.ErrUnusable):
		d.gen.Side.Tell("going on slowly: %v", err)
	case err != nil:
		return err
	case all.Size != d.index.Size:
		return wrapper.Damage("has changed its size while it was read")
	default:
		d.unpacked = all.local
		d.disk.Close()
	}
	return nil
}

// Interrupt has nothing to do, since all reads end with the generation's context.
func (*inflating) Interrupt(bool) {}

func (d *inflating) Close(cause error) error {
	close(d.calls)
	<-d.ended
	return cause
}
