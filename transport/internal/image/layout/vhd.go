package layout

const (
	vhdMagic        = "conectix"
	vhdDifferencing = 4
	// vhdFooterBytes are all that matter. The oldest footers are a byte short of a sector.
	vhdFooterBytes = 64
)

// checkVHD needs no table, since QEMU compares that with the size of the file. But
// it counts a part of a sector as a whole one.
func checkVHD(f *file) {
	lastSector := (max(f.size, 1) - 1) &^ (sectorBytes - 1)
	hasFooter, at := f.has(lastSector, vhdMagic), lastSector
	if f.has(0, vhdMagic) { // a dynamic disk starts with a copy of its footer
		at = 0
	} else if !hasFooter {
		return
	}
	footer := f.read(at, vhdFooterBytes)
	if footer == nil {
		return
	}
	// Only these two creators mean the geometry. QEMU 7.2 assumes that of all whom
	// it does not know, such as Azure and VirtualBox, and drops the end of the disk.
	creator := string(footer[28:32])
	f.SizeInFooter = creator != "vpc " && creator != "qemu"
	if be.Uint32(footer[60:]) == vhdDifferencing {
		f.err = Flaw("is a differencing VHD, whose parent QEMU does not read")
	} else if !hasFooter {
		f.need(lastSector, sectorBytes)
	}
}
