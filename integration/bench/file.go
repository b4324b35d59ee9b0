package main

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

func fileToFile(t *trial) {
	src := t.disk.Dense(t.scaled(denseSize))
	programs := copiers(
		program{"cp, then sync", peer, []string{"sh", "-c", `cp "$0" "$1" && sync "$1"`}},
		program{"cp, not flushed", bystander, []string{"cp"}})
	growth := map[string][]float64{}
	r := t.race(0, programs, func(t *trial, p program) cost {
		dst := t.disk.Path(".img")
		t.evict(src)
		before := t.cachedBytes(src)
		c := t.measure(p, src, dst)
		growth[p.name] = append(growth[p.name], float64(t.cachedBytes(src)+t.cachedBytes(dst)-before)/mib)
		if !c.stopped {
			t.Same(src, dst)
		}
		return c
	})
	for _, e := range r.entries {
		t.note("growth of the page cache: "+e.name, median(growth[e.name]), "MiB")
	}
}

// evict drops a file from the page cache.
func (t *trial) evict(path string) {
	file, err := os.Open(path)
	t.Must(err)
	t.Must(file.Sync())
	t.Must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	t.Must(file.Close())
}

// cachedBytes is how much of a file the page cache holds.
func (t *trial) cachedBytes(path string) (total int64) {
	file, err := os.Open(path)
	t.Must(err)
	defer func() { t.Must(file.Close()) }()
	view, err := unix.Mmap(int(file.Fd()), 0, int(t.Size(path)), unix.PROT_READ, unix.MAP_SHARED)
	t.Must(err)
	defer func() { t.Must(unix.Munmap(view)) }()
	page := os.Getpagesize()
	resident := make([]byte, (len(view)+page-1)/page)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE,
		uintptr(unsafe.Pointer(&view[0])), uintptr(len(view)), uintptr(unsafe.Pointer(&resident[0])))
	if errno != 0 {
		t.Fatalf("mincore: %v", errno)
	}
	for _, flags := range resident {
		total += int64(flags&1) * int64(page)
	}
	return total
}
