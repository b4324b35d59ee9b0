package testbed

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// Same ends the test unless got starts with all of want. It skips what is a
// hole in both, so terabytes take no time.
func (b *Bed) Same(want, got string) {
	b.Helper()
	size := b.Size(want)
	if b.Size(got) < size {
		b.Fatalf("%s has %d bytes, want at least %d", got, b.Size(got), size)
	}
	b.SameIn(want, got, [2]int64{0, size})
}

// SameIn is Same for ranges, each an offset and a length.
func (b *Bed) SameIn(want, got string, ranges ...[2]int64) {
	b.Helper()
	files := [2]*os.File{b.open(want, os.O_RDONLY), b.open(got, os.O_RDONLY)}
	defer b.close(files[0])
	defer b.close(files[1])
	data := [2][]byte{make([]byte, MiB), make([]byte, MiB)}
	for _, r := range ranges {
		for at, end := r[0], r[0]+r[1]; at < end; at += MiB {
			if at = min(nextData(files[0], at, end), nextData(files[1], at, end)); at >= end {
				break
			}
			n := min(MiB, end-at)
			for i, file := range files {
				_, err := file.ReadAt(data[i][:n], at)
				b.Must(err)
			}
			if !bytes.Equal(data[0][:n], data[1][:n]) {
				i := int64(0)
				for data[0][i] == data[1][i] {
					i++
				}
				b.Fatalf("wrong data at byte %d of %s: %#02x, want %#02x", at+i, got, data[1][i], data[0][i])
			}
		}
	}
}

func nextData(file *os.File, at, end int64) int64 {
	next, err := file.Seek(at, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO):
		return end
	case err != nil: // a device has no holes
		return at
	}
	return next
}

// Watch notes what images hold now. The function that it returns ends the test
// if any has changed since.
func (b *Bed) Watch(paths ...string) (unchanged func()) {
	b.Helper()
	clones := map[string]string{}
	for _, path := range paths {
		clones[path] = b.Clone(path)
	}
	return func() {
		b.Helper()
		for path, clone := range clones {
			b.Same(clone, path)
			if b.Size(path) != b.Size(clone) {
				b.Fatalf("%s has grown from %d to %d bytes", path, b.Size(clone), b.Size(path))
			}
		}
	}
}

// Allocated is the space that a file, or a folder with all in it, takes.
func (b *Bed) Allocated(path string) (total int64) {
	b.Helper()
	b.Must(filepath.WalkDir(path, func(path string, _ fs.DirEntry, err error) error {
		var stat syscall.Stat_t
		if err == nil {
			err = syscall.Lstat(path, &stat)
		}
		total += stat.Blocks * 512
		return err
	}))
	return total
}
