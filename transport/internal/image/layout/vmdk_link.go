package layout

import (
	"bytes"
	"context"
	"fmt"
	"io"
)

// VMDKLink is how a VMDK's descriptor ties it into a chain of snapshots. A snapshot fits its
// parent only while its ParentID is that one's ID, which changes with the first write.
type VMDKLink struct {
	ID, ParentID uint32
	// Parent is the name that a snapshot has for its parent, and empty for any other VMDK.
	Parent string
}

// ReadVMDKLink looks where QEMU does. It returns nil unless both ids are there.
func ReadVMDKLink(r io.ReaderAt, size int64) *VMDKLink {
	f := &file{ctx: context.Background(), r: r, size: uint64(size)}
	var sector uint64
	if vmdkSparse(f.padded(0, sectorBytes)) {
		sector = 1
	}
	text := vmdkText(f, sector)
	scan := func(name string, id *uint32) bool {
		_, rest, _ := bytes.Cut(text, []byte(name))
		value := bytes.TrimPrefix(bytes.TrimSpace(rest[min(1, len(rest)):]), []byte("0x"))
		_, err := fmt.Sscanf(string(value), "%x", id)
		return err == nil
	}
	_, hint, _ := bytes.Cut(text, []byte("parentFileNameHint"))
	name, _, _ := bytes.Cut(hint[min(len(`="`), len(hint)):], []byte(`"`))
	link := &VMDKLink{Parent: string(name)}
	if !scan("CID", &link.ID) || !scan("parentCID", &link.ParentID) || f.err != nil {
		return nil
	}
	return link
}

// Misfit returns nil if a snapshot fits a parent. If it does not, QEMU opens both, and
// then fails each read that reaches the parent. The names are those to be shown.
func (l *VMDKLink) Misfit(name string, parent *VMDKLink, parentName string) error {
	if l.ParentID == parent.ID {
		return nil
	}
	return fmt.Errorf("%s is a snapshot of a disk with the CID %08x, but %s has %08x, so it is another disk or has been written since",
		name, l.ParentID, parentName, parent.ID)
}
