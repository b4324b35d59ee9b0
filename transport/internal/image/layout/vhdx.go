package layout

// The GUIDs of a VHDX's regions, and of items in the region of metadata, as they are stored.
const (
	vhdxTable      = "\x66\x77\xc2\x2d\x23\xf6\x00\x42\x9d\x64\x11\x5e\x9b\xfd\x4a\x08"
	vhdxMetadata   = "\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e"
	vhdxParameters = "\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b"
	vhdxDiskSize   = "\x24\x42\xa5\x2f\x1b\xcd\x76\x48\xb2\x11\x5d\xbe\xd8\x3b\xf4\xb8"
	vhdxSectorSize = "\x1d\xbf\x41\x81\x6f\xa9\x09\x47\xba\x47\xf2\x33\xa8\xfa\xab\x5f"
)

const (
	vhdxRegionsAt = 192 << 10
	// The format's limits.
	maxVHDXItems = 2047
	minVHDXBlock = 1 << 20
	maxVHDXBlock = 256 << 20

	vhdxHasParent = 2 // a flag among the parameters

	// An entry of the table has a state below an offset.
	vhdxState   = 7
	vhdxPresent = 6
	vhdxOffset  = 1<<64 - 1<<20
	// The entries for this many sectors are followed by one for a bitmap.
	vhdxChunkSectors = 1 << 23
)

// checkVHDX repeats a check of QEMU's, which misses a cut in one of the last blocks
// of a disk over 4 GiB, and one within a sector.
func checkVHDX(f *file) {
	regions := vhdxRegions(f)
	if regions == nil {
		return
	}
	items := vhdxItems(f, regions[vhdxMetadata])
	block, diskSize, sector := items.block, items.disk, items.sector
	if regions[vhdxTable] == 0 || block < minVHDXBlock || block > maxVHDXBlock || diskSize == 0 || sector != 512 && sector != 4096 {
		return
	}
	blocks, perChunk := units(diskSize, block), vhdxChunkSectors*sector/block
	var taken places // in MiB
	if f.writable {
		for _, at := range []uint64{0, regions[vhdxTable], regions[vhdxMetadata]} {
			taken.take(f, at>>20, 1)
		}
	}
	for i, entry := range f.entries(regions[vhdxTable], blocks+(blocks-1)/perChunk, 8) {
		if word := le.Uint64(entry); word&vhdxState == vhdxPresent && i%(perChunk+1) != perChunk {
			// QEMU puts a new block at the end of the file, and makes that durable before its entry.
			if length := min(diskSize-(i-i/(perChunk+1))*block, block); f.need(word&vhdxOffset, length) && f.writable {
				taken.take(f, word>>20, units(length, 1<<20))
			}
		}
	}
}

// vhdxRegions returns the offsets by their GUIDs, or nil for a file that is no VHDX.
func vhdxRegions(f *file) map[string]uint64 {
	if !f.has(0, "vhdxfile") || !f.need(vhdxRegionsAt, 16) || !f.has(vhdxRegionsAt, "regi") {
		return nil
	}
	regions := map[string]uint64{}
	if h := f.read(vhdxRegionsAt, 16); h != nil {
		for _, entry := range f.entries(vhdxRegionsAt+16, min(uint64(le.Uint32(h[8:])), maxVHDXItems), 32) {
			regions[string(entry[:16])] = le.Uint64(entry[16:])
		}
	}
	return regions
}

type vhdxMeta struct {
	block, disk, sector uint64
	hasParent           bool
}

// vhdxItems reads the region of metadata. What it does not find is zero.
func vhdxItems(f *file, region uint64) (m vhdxMeta) {
	h := f.read(region, 32)
	if h == nil || string(h[:8]) != "metadata" {
		return m
	}
	item := func(entry []byte, length uint64) uint64 {
		var value [8]byte
		copy(value[:], f.read(region+uint64(le.Uint32(entry[16:])), length))
		return le.Uint64(value[:])
	}
	for _, entry := range f.entries(region+32, min(uint64(le.Uint16(h[10:])), maxVHDXItems), 32) {
		switch string(entry[:16]) {
		case vhdxParameters:
			both := item(entry, 8)
			m.block, m.hasParent = both&(1<<32-1), both>>32&vhdxHasParent != 0
		case vhdxDiskSize:
			m.disk = item(entry, 8)
		case vhdxSectorSize:
			m.sector = item(entry, 4)
		}
	}
	return m
}
