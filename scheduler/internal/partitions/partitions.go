// Package partitions tells from a disk's first bytes for which sectors its partition table was made.
package partitions

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

const (
	smallSector = 512
	largeSector = 4096

	mbrEntries    = 446
	mbrEntryBytes = 16
	mbrSignature  = 510

	gptBackupField = 32
)

// Table returns "GPT" or "MBR" and the size of the sectors that it counts in, or ""
// and 0. diskBytes is negative if unknown, and diskSector 0 if the disk is an image.
func Table(head []byte, diskBytes, diskSector int64) (kind string, sector int64) {
	// A GPT's header is in the second sector.
	for sector := int64(smallSector); sector <= largeSector && sector < int64(len(head)); sector *= 2 {
		if bytes.HasPrefix(head[sector:], []byte("EFI PART")) {
			return "GPT", sector
		}
	}
	end := mbrEnd(head)
	switch {
	case end == 0:
		return "", 0
	case diskSector > 0:
		return "MBR", diskSector
	case end*largeSector <= diskBytes && end*largeSector > diskBytes-diskBytes/16:
		// An MBR does not say, but in large sectors its partitions just fill the disk.
		return "MBR", largeSector
	}
	return "MBR", smallSector
}

// GPTEnd returns the size of the disk that a GPT was made for, whose last sector has the
// backup of its header, or 0 if it does not say. sector is as Table has returned it.
func GPTEnd(head []byte, sector int64) int64 {
	at := sector + gptBackupField
	if at+8 > int64(len(head)) {
		return 0
	}
	last := binary.LittleEndian.Uint64(head[at:])
	if last <= 1 || last >= uint64(math.MaxInt64/sector) {
		return 0
	}
	return int64(last+1) * sector
}

// mbrEnd returns the sector at which the last partition ends, or 0 for what is no MBR,
// such as a filesystem's boot sector.
func mbrEnd(head []byte) (end int64) {
	if len(head) < smallSector || !bytes.HasPrefix(head[mbrSignature:], []byte{0x55, 0xaa}) {
		return 0
	}
	for entry := range slices.Chunk(head[mbrEntries:mbrSignature], mbrEntryBytes) {
		flags, kind := entry[0], entry[4]
		first, count := int64(binary.LittleEndian.Uint32(entry[8:])), int64(binary.LittleEndian.Uint32(entry[12:]))
		if flags&0x7f != 0 {
			return 0
		}
		if kind != 0 && first > 0 && count > 0 {
			end = max(end, first+count)
		}
	}
	return end
}
