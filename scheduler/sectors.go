package scheduler

import (
	"fmt"

	"nbdcpy/scheduler/internal/partitions"
	"nbdcpy/scheduler/internal/table"
)

// checkSectors warns of a partition table that the destination will misread. It looks
// at a block that was read anyway, so it costs a dying disk nothing and works on a pipe.
func (m *machine) checkSectors(s *table.Slot) {
	if s.Bytes.Start != 0 || m.sawHead || !m.policy.copies || m.job.Pass > 1 || m.job.Disks[destination].Offset != 0 {
		return
	}
	m.sawHead = true
	has := m.dst.Info.SectorSize
	if has == 0 && m.dst.Info.MinBlock == 4096 {
		has = 4096 // all that an export shows of its device
	}
	from := &m.job.Disks[source]
	head := s.At(s.Bytes)
	switch kind, made := partitions.Table(head, from.Size-from.Offset, m.src.Info.SectorSize); {
	case kind != "" && has != 0 && made != has:
		m.turn.Note("warning", "", fmt.Sprintf("the source's partition table (%s) counts in sectors of %d bytes, and the destination has sectors of %d: "+
			"the copy is exact, but its partitions will not be found there; losetup --find --show --partscan --sector-size %d DISK shows them", kind, made, has, made))
	case kind == "GPT":
		m.checkBackupTable(partitions.GPTEnd(head, made), made)
	}
}

// checkBackupTable warns of a GPT that ends a sector or more before the destination does.
func (m *machine) checkBackupTable(end, sector int64) {
	if size := m.job.Disks[destination].Size; end > 0 && size-end >= sector {
		m.turn.Note("warning", "", fmt.Sprintf("the source's GPT is for a disk of %d bytes, and the destination has %d, so its backup table will not lie at the end; "+
			"after the last sync or verify, move it with sfdisk --relocate gpt-bak-std DISK, where DISK is the copy as a device or a raw file", end, size))
	}
}
