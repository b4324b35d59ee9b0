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
	if kind, made := partitions.Table(s.At(s.Bytes), from.Size-from.Offset, m.src.Info.SectorSize); kind != "" && has != 0 && made != has {
		m.turn.Note("warning", "", fmt.Sprintf("the source's partition table (%s) counts in sectors of %d bytes, and the destination has sectors of %d: "+
			"the copy is exact, but its partitions will not be found there; losetup --partscan --sector-size %d shows them", kind, made, has, made))
	}
}
