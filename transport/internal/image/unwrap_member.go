package image

import (
	"cmp"
	"fmt"

	"nbdcpy/transport/internal/image/ova"
	"nbdcpy/transport/internal/image/wrapper"
)

// member returns an appliance's disk, once that has the digest in the manifest.
func (u *unwrapping) member(p piece) (disk piece, kind wrapper.Kind, content Format, err error) {
	archive, err := ova.Read(p.ReaderAt(u.gen.Ctx), p.Size)
	if err != nil {
		return disk, kind, content, err
	}
	m, err := archive.Disk(u.disk, func(name string) bool {
		_, _, isDisk := memberLayers(name)
		return isDisk
	})
	if err != nil {
		return disk, kind, content, err
	}
	disk = piece{Source: p.Section(m.Offset, m.Size), name: fmt.Sprintf("%s at %d", p.name, m.Offset), local: p.local, origin: p.origin, offset: p.offset + m.Offset}
	if kind, content, _ = memberLayers(m.Name); u.listed {
		return u.steadied(disk), kind, content, nil
	}
	digest, err := archive.Digest(m)
	if digest != nil {
		if disk.origin != nil {
			u.proof = new(wrapper.Proof)
		}
		disk = u.steadied(disk)
		u.gen.Side.Tell("checking %.200q against the manifest", m.Name)
		all := disk.Open(u.gen.Ctx, 0, disk.Size)
		err = cmp.Or(digest.Check(all), all.Close())
	}
	u.listed = err == nil
	return disk, kind, content, err
}

// steadied has a disk that is fetched for its manifest give the same bytes ever after, and from its download if there is room.
func (u *unwrapping) steadied(disk piece) piece {
	if u.proof != nil {
		disk.Source, disk.checked = u.proof.Over(u.downloaded(disk)), true
	}
	return disk
}
