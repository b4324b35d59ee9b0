package layout

import (
	"context"
	"io"
	"slices"
)

// CheckWritable is Check for a file that QEMU is to write. It also finds the faults by which two
// parts of the disk would come to share a place, and lets pass what a crash may leave behind.
func CheckWritable(ctx context.Context, format string, r io.ReaderAt, size int64) (Notes, error) {
	f := &file{ctx: ctx, r: r, size: uint64(size), writable: true}
	return f.check(format)
}

// maxPlaces keeps places within 32 MiB. As blocks of a MiB, they make 256 TiB.
const maxPlaces = 1 << 28

// places is a set of a file's blocks.
type places []uint64

// take finds fault with the file if one of count places from first on is taken.
func (p *places) take(f *file, first, count uint64) {
	for n := first; n < min(first+count, maxPlaces) && f.err == nil; n++ {
		if more := int(n/64) + 1 - len(*p); more > 0 {
			*p = slices.Grow(*p, more)[:n/64+1]
		}
		if (*p)[n/64]&(1<<(n%64)) != 0 {
			f.err = Flaw("is damaged: its table gives one place in the file to two things")
		}
		(*p)[n/64] |= 1 << (n % 64)
	}
}
