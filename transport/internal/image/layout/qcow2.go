package layout

import (
	"bytes"
	"errors"
	"io"
	"math/bits"
	"slices"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/zstd"
)

// The incompatible features of a qcow2 file.
const (
	qcow2Dirty = 1 << iota
	qcow2Corrupt
	qcow2DataFile
	qcow2Zstd // the only compression that needs this bit
	qcow2Subclusters
	qcow2Unknown
)

const (
	qcow2Offset     = 1<<56 - 1<<9 // in an entry of either level
	qcow2Zero       = 1 << 0
	qcow2Compressed = 1 << 62
	// maxTopBytes is QEMU's limit on the table of the first level.
	maxTopBytes   = 32 << 20
	maxZstdWindow = 128 << 20
)

// qcow2 maps a disk's clusters through two levels of tables.
type qcow2 struct {
	*file
	features, clusterBits, cluster, diskSize uint64
}

func checkQcow2(f *file) {
	if !f.has(0, "QFI\xfb") {
		return
	}
	h := f.read(0, 104) // version 2 has a shorter header, in a longer cluster
	if h == nil {
		return
	}
	q := qcow2{file: f, clusterBits: uint64(be.Uint32(h[20:])), diskSize: be.Uint64(h[24:])}
	version, countOrder := be.Uint32(h[4:]), uint32(4)
	if version == 3 {
		q.features, countOrder = be.Uint64(h[72:]), be.Uint32(h[96:])
	}
	if version != 2 && version != 3 || q.clusterBits < 9 || q.clusterBits > 21 || countOrder > 6 || q.features >= qcow2Unknown {
		return
	}
	q.cluster = 1 << q.clusterBits
	tables := min(uint64(be.Uint32(h[36:])), units(q.diskSize, q.tableSpan()))
	if tables == 0 || tables > maxTopBytes/8 {
		return
	}
	top := f.read(be.Uint64(h[40:]), 8*tables)
	for entry := range slices.Chunk(top, 8) {
		if table := be.Uint64(entry) & qcow2Offset; table != 0 {
			f.need(table, q.cluster)
		}
	}
	if q.features&qcow2DataFile != 0 || !q.mayUseMore(be.Uint64(h[48:]), uint64(be.Uint32(h[56:])), 1<<countOrder) {
		return
	}
	// The end of the disk is most often at the end of the file.
	for i := tables; i > 0 && f.err == nil; i-- {
		if table := be.Uint64(top[8*(i-1):]) & qcow2Offset; table != 0 {
			q.checkTable(table, (i-1)*q.tableSpan())
		}
	}
}

func (q qcow2) entryBytes() uint64 {
	if q.features&qcow2Subclusters != 0 {
		return 16
	}
	return 8
}

// tableSpan is how much of the disk one table of the second level maps.
func (q qcow2) tableSpan() uint64 { return q.cluster / q.entryBytes() * q.cluster }

// mayUseMore asks the reference counts whether a cluster is in use that the file does
// not wholly hold. That spares most images a walk over their tables. It proves no
// fault, since a crash leaves clusters that are counted and unused.
func (q qcow2) mayUseMore(table, tableClusters, countBits uint64) bool {
	if q.features&(qcow2Dirty|qcow2Corrupt) != 0 || !q.holds(table, tableClusters*q.cluster) {
		return true
	}
	firstBit := q.size / q.cluster * countBits
	block, within := firstBit/8/q.cluster, firstBit/8%q.cluster
	for i, entry := range q.entries(table, tableClusters*q.cluster/8, 8) {
		switch counts := be.Uint64(entry); {
		case i < block && counts != 0, i >= block && counts == 0:
		case i != block, !q.holds(counts, q.cluster):
			return true
		case slices.ContainsFunc(q.read(counts+within, q.cluster-within), func(b byte) bool { return b != 0 }):
			return true
		}
	}
	return false
}

// checkTable takes the table that maps the disk from start on.
func (q qcow2) checkTable(table, start uint64) {
	left := min(q.diskSize-start, q.tableSpan())
	for i, entry := range q.entries(table, units(left, q.cluster), q.entryBytes()) {
		length := min(left-i*q.cluster, q.cluster)
		switch word := be.Uint64(entry); {
		case word&qcow2Compressed != 0:
			q.checkCompressed(word)
		case word&qcow2Offset == 0:
		case q.features&qcow2Subclusters != 0:
			if used := uint64(bits.Len32(be.Uint32(entry[12:]))); used > 0 {
				part := q.cluster / 32
				q.checkData(word&qcow2Offset+(used-1)*part, min(part, length-min(length, (used-1)*part)))
			}
		case word&qcow2Zero == 0:
			q.checkData(word&qcow2Offset, length)
		}
	}
}

// checkData lets the file end within its last cluster, as "qemu-img check" does,
// but only after a whole sector, since nothing writes less.
func (q qcow2) checkData(offset, length uint64) {
	if length > 0 && (offset >= q.size || q.size%sectorBytes != 0) {
		q.need(offset, length)
	}
}

// checkCompressed unpacks a cluster that may reach past the end, since its entry
// gives only an upper bound of its length.
func (q qcow2) checkCompressed(word uint64) {
	offsetBits := 62 - (q.clusterBits - 8)
	offset, sectors := word&(1<<offsetBits-1), word&(qcow2Compressed-1)>>offsetBits+1
	length := sectors*sectorBytes - offset%sectorBytes
	if offset >= q.size || !q.holds(offset, length) && q.breaksOff(q.read(offset, q.size-offset)) {
		q.need(offset, length)
	}
}

func (q qcow2) breaksOff(packed []byte) bool {
	var unpacked io.Reader
	if q.features&qcow2Zstd == 0 {
		unpacked = flate.NewReader(bytes.NewReader(packed))
	} else if z, err := zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow)); err == nil {
		defer z.Close()
		unpacked = z
	} else {
		return false
	}
	_, err := io.CopyN(io.Discard, unpacked, int64(q.cluster))
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
