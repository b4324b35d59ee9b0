package layout

import (
	"bytes"
	"context"
	"fmt"
	"io"
)

// VMDKIDs are the content ids of a VMDK's descriptor. A snapshot fits its parent only while
// its Parent is that one's Own, which changes with the first write.
type VMDKIDs struct{ Own, Parent uint32 }

// ReadVMDKIDs finds them where QEMU does, and reports whether both are there.
func ReadVMDKIDs(r io.ReaderAt, size int64) (ids VMDKIDs, found bool) {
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
	found = scan("CID", &ids.Own) && scan("parentCID", &ids.Parent)
	return ids, found && f.err == nil
}
