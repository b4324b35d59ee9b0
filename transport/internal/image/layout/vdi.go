package layout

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
	for i, entry := range f.entries(table, min(uint64(le.Uint32(h[0x180:])), units(diskSize, vdiBlockBytes)), 4) {
		if block := uint64(le.Uint32(entry)); block < vdiAbsent {
			f.need(data+block*vdiBlockBytes, min(diskSize-i*vdiBlockBytes, vdiBlockBytes))
		}
	}
}
