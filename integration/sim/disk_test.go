package sim

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

const sector = 512

// disk is a server with a volatile cache.
type disk struct {
	cache, durable []byte
	// dirty holds, for each sector that a flush would save, the number of the
	// first write to it since it was saved.
	dirty        map[int64]int
	writes       int
	writeThrough bool
	helper       bool // a process that serves takes it along when it dies
	life         int  // counts restarts
	latency      time.Duration
	path         *path // nil if it is near

	unreadable journal.Span
	changed    map[int64]bool // the dirty bitmap, by sector

	// A source may be a file, whose time of change can be seen.
	file     bool
	modified int64
	inode    *inode // of a destination that is one
	// inherited is set if the cache began with writes from before the job.
	inherited bool
	maxZero   int64

	// A disk may be behind a far end, which holds back the writes of a lost generation until the next.
	far     bool
	pending []func()
}

func (w *world) diskOf(content []byte) *disk {
	return &disk{
		cache: content, durable: slices.Clone(content), dirty: map[int64]int{}, changed: map[int64]bool{}, modified: 1,
		latency: pick(w, 100*time.Microsecond, 2*time.Millisecond, 30*time.Millisecond), maxZero: pick[int64](w, 0, 0, 32<<10),
	}
}

func (d *disk) stamp() transport.Stamp {
	stamp := transport.Stamp{ID: "file", Size: int64(len(d.cache)), Modified: d.modified}
	if d.inode != nil {
		stamp.ID += d.inode.identity().Name
	}
	return stamp
}

// content returns runs of noise and of zeroes, some longer than a block.
func (w *world) content(size int64) []byte {
	data := make([]byte, size)
	for rest := data; len(rest) > 0; {
		run := rest[:min(len(rest), pick(w, 100, 512, 4096, 9000, 16<<10, 50<<10))]
		if w.chance(0.6) {
			w.noise(run)
		}
		rest = rest[len(run):]
	}
	return data
}

func (w *world) noise(buf []byte) {
	var word [8]byte
	for len(buf) > 0 {
		binary.LittleEndian.PutUint64(word[:], w.Uint64())
		buf = buf[copy(buf, word[:]):]
	}
}

// overwrite changes the disk behind nbdcpy's back.
func (d *disk) overwrite(offset int64, data []byte) {
	copy(d.cache[offset:], data)
	copy(d.durable[offset:], data)
}

func (d *disk) write(offset int64, data []byte, fua bool) {
	if fua || d.writeThrough {
		d.overwrite(offset, data)
		return
	}
	copy(d.cache[offset:], data)
	d.writes++
	for s := offset / sector; s*sector < offset+int64(len(data)); s++ {
		if d.dirty[s] == 0 {
			d.dirty[s] = d.writes
		}
	}
}

func (d *disk) save(s int64) {
	copy(d.durable[s*sector:], d.cache[s*sector:min((s+1)*sector, int64(len(d.cache)))])
}

// flush saves no more than it must: the writes up to a number.
func (d *disk) flush(upTo int) {
	for s, first := range d.dirty {
		if first <= upTo {
			d.save(s)
			delete(d.dirty, s)
		}
	}
}

// failFlush does as Linux does: the data stays readable, and is never saved.
// Nothing could tell that of an inherited write, so that is dropped.
func (d *disk) failFlush() {
	for s, first := range d.dirty {
		if first == 1 && d.inherited {
			copy(d.cache[s*sector:], d.durable[s*sector:][:sector])
		}
	}
	clear(d.dirty)
}

// restart loses the cache, but for a share of it that was on its way out.
func (w *world) restart(d *disk, share float64) {
	for s := range int64(len(d.cache))/sector + 1 {
		if d.dirty[s] != 0 && w.chance(share) {
			d.save(s)
		}
	}
	clear(d.dirty)
	copy(d.cache, d.durable)
	d.life++
}

var zeroSector [sector]byte

// extents answers a query, perhaps short, and perhaps with zeroes passed off as data.
func (w *world) extents(d *disk, op transport.Op) []transport.Extent {
	var extents []transport.Extent
	limit, vague := pick(w, 1, 3, 1000, 1000, 1000), op.Kind == transport.Allocation && w.chance(0.1)
	for pos, end := op.Offset, op.Offset+op.Length; pos < end; {
		next := min(pos/sector*sector+sector, end)
		empty := !vague && bytes.Equal(d.cache[pos:next], zeroSector[:next-pos])
		if op.Kind == transport.Dirty {
			empty = !d.changed[pos/sector]
		}
		if n := len(extents); n > 0 && extents[n-1].Empty == empty {
			extents[n-1].Length += next - pos
		} else if n == limit {
			break
		} else {
			extents = append(extents, transport.Extent{Length: next - pos, Empty: empty})
		}
		pos = next
	}
	return extents
}

// capabilities differ from one generation to the next.
func (w *world) capabilities(d *disk) *transport.Info {
	info := &transport.Info{
		Size: int64(len(d.cache)), MinBlock: pick[int64](w, 1, 1, 512, 4096), PreferredBlock: 4096,
		MaxRequest: pick[int64](w, 4096, 12288, 1<<25, 1<<25), MaxSpan: pick[int64](w, 64<<10, 1<<31),
		CanZero: w.chance(0.8), CanExtents: w.chance(0.8), Engine: "simulated", Connections: 1, MaxZero: d.maxZero,
	}
	if d.far {
		info.CanSum, info.LeastRequest = true, 8192
	}
	if d.file {
		info.Medium, info.Stamp = transport.File, d.stamp()
	}
	if d.inode != nil {
		d.inode.describe(info)
	} else if d == w.disks[dst] && !d.helper {
		info.Identity.Basis = transport.ByAddress
	}
	if !d.writeThrough {
		info.CanFlush = d.inherited || w.clients.leftUnflushed() || w.chance(0.85)
		info.CanFUA = !info.CanFlush || w.chance(0.7)
	}
	return info
}
