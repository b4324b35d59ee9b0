package layout

import "math"

const (
	vmdkMarkers = 1 << 17 // a flag: each compressed grain starts with its length
	// vmdkZeroGrain stands in a table for a grain of zeroes.
	vmdkZeroGrain = 1
	// QEMU's limits.
	maxGrainSectors = 1 << 21
	maxTableGrains  = 512
	maxVMDKTables   = 32 << 20
)

// checkVMDK takes a sparse extent, in which a directory leads to tables, and those
// to grains of data. All of them count in sectors.
func checkVMDK(f *file) {
	if !f.has(0, "KDMV") { // it may be a descriptor, which only lists extents
		return
	}
	h := f.read(0, sectorBytes)
	if h == nil {
		return
	}
	flags, capacity, grain, perTable := le.Uint32(h[8:]), le.Uint64(h[12:]), le.Uint64(h[20:]), uint64(le.Uint32(h[44:]))
	directory, compressed := le.Uint64(h[56:]), le.Uint16(h[77:]) != 0
	// A directory at the highest offset is named in a footer, without which QEMU refuses the file.
	if directory > math.MaxInt64/sectorBytes || grain == 0 || grain > maxGrainSectors || perTable == 0 || perTable > maxTableGrains ||
		units(capacity, grain*perTable) > maxVMDKTables {
		return
	}
	var last uint64 // the compressed grain that is furthest into the file
	for i, entry := range f.entries(directory*sectorBytes, units(capacity, grain*perTable), 4) {
		table, left := uint64(le.Uint32(entry)), capacity-i*grain*perTable
		if table == 0 {
			continue
		}
		for j, entry := range f.entries(table*sectorBytes, min(units(left, grain), perTable), 4) {
			switch sector := uint64(le.Uint32(entry)); {
			case sector <= vmdkZeroGrain:
			case compressed:
				last = max(last, sector)
				f.need(sector*sectorBytes, 1)
			default:
				f.need(sector*sectorBytes, min(left-j*grain, grain)*sectorBytes)
			}
		}
	}
	if last != 0 && flags&vmdkMarkers != 0 {
		const markerBytes = 12
		if marker := f.read(last*sectorBytes, markerBytes); marker != nil {
			f.need(last*sectorBytes, markerBytes+uint64(le.Uint32(marker[8:])))
		}
	}
}
