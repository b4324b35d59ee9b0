package transport

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePageBytes = 2 << 20

// arena is buffer memory that the garbage collector neither scans nor counts.
type arena struct{ mapping, aligned []byte }

func newArena(size int) (arena, error) {
	if size < 0 {
		return arena{}, fmt.Errorf("cannot reserve %d bytes of buffers", size)
	}
	mapping, err := unix.Mmap(-1, 0, size+hugePageBytes, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return arena{}, fmt.Errorf("cannot reserve %d bytes of buffers: %w", size, err)
	}
	skip := int(-uintptr(unsafe.Pointer(&mapping[0])) % hugePageBytes)
	a := arena{mapping, mapping[skip : skip+size : skip+size]}
	_ = unix.Madvise(a.aligned, unix.MADV_HUGEPAGE) // small pages are only slower
	return a, nil
}

func (a arena) free() { _ = unix.Munmap(a.mapping) }
