package partitions

import (
	"encoding/binary"
	"testing"
)

func mbr(flags byte, first, count uint32) []byte {
	head := make([]byte, 8192)
	head[446], head[450], head[510], head[511] = flags, 0x83, 0x55, 0xaa
	binary.LittleEndian.PutUint32(head[454:], first)
	binary.LittleEndian.PutUint32(head[458:], count)
	return head
}

func gpt(sector int) []byte {
	head := mbr(0, 1, 1<<32-1)
	copy(head[sector:], "EFI PART")
	return head
}

func TestATableShowsTheSectorsThatItWasMadeFor(t *testing.T) {
	const size = 1 << 30
	for name, c := range map[string]struct {
		head       []byte
		diskSector int64
		kind       string
		sector     int64
	}{
		"GPT":                      {gpt(512), 4096, "GPT", 512},
		"GPT in large sectors":     {gpt(4096), 0, "GPT", 4096},
		"MBR":                      {mbr(0x80, 2048, size/512-2048), 0, "MBR", 512},
		"MBR on a disk that grew":  {mbr(0, 2048, 2048), 0, "MBR", 512},
		"MBR in large sectors":     {mbr(0, 256, size/4096-256), 0, "MBR", 4096},
		"MBR of a device":          {mbr(0, 256, 256), 4096, "MBR", 4096},
		"a filesystem's boot code": {mbr('r', 2048, 2048), 0, "", 0},
		"no partitions":            {mbr(0, 0, 0), 0, "", 0},
		"less than a sector":       {make([]byte, 511), 0, "", 0},
	} {
		if kind, sector := Table(c.head, size, c.diskSector); kind != c.kind || sector != c.sector {
			t.Errorf("%s: got %q in sectors of %d", name, kind, sector)
		}
	}
}
