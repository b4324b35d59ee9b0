package layout

import "fmt"

const (
	vdiMagic      = "\x7f\x10\xda\xbe\x01\x00\x01\x00" // the signature, and version 1.1
	vdiBlockBytes = 1 << 20                            // the only size that QEMU takes
	// An entry of the map from vdiAbsent on has no block.
	vdiAbsent = 0xfffffffe
)

// checkVDI takes a file with one map, which numbers the blocks that follow it.
func checkVDI(f *file) {
	if !f.has(0x40, vdiMagic) {
		return
	}
	h := f.read(0, sectorBytes)
	if h == nil || le.Uint32(h[0x178:]) != vdiBlockBytes {
		return
	}
	table, data, diskSize := uint64(le.Uint32(h[0x154:])), uint64(le.Uint32(h[0x158:])), le.Uint64(h[0x170:])
	if f.writable {
		checkVDIPlaces(f, table, data, uint64(le.Uint32(h[0x180:])), uint64(le.Uint32(h[0x184:])))
		return
	}
	for i, entry := range f.entries(table, min(uint64(le.Uint32(h[0x180:])), units(diskSize, vdiBlockBytes)), 4) {
		if block := uint64(le.Uint32(entry)); block < vdiAbsent {
			f.need(data+block*vdiBlockBytes, min(diskSize-i*vdiBlockBytes, vdiBlockBytes))
		}
	}
}

// checkVDIPlaces holds the header against the map. QEMU numbers each new block by the header's count of
// those in use. A crash may leave that count ahead of the map, and the map ahead of the data, and neither does harm.
func checkVDIPlaces(f *file, table, data, blocks, used uint64) {
	if table < sectorBytes || data < table+4*blocks || used+blocks > vdiAbsent {
		f.err = Flaw("has a damaged header: its map and its blocks do not fit in their places")
	}
	var taken places
	for _, entry := range f.entries(table, blocks, 4) {
		switch block := uint64(le.Uint32(entry)); {
		case block >= vdiAbsent:
		case block >= used:
			f.err = Flaw(fmt.Sprintf("has a damaged header: it counts %d blocks in use, and its map has at least %d", used, block+1))
		default:
			taken.take(f, block, 1)
		}
	}
}
