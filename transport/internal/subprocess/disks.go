package subprocess

import (
	"bytes"
	"cmp"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// maxDisks bounds the files that stand for one command.
const maxDisks = 64

// systemPattern matches the folders of programs, their settings and their caches.
var systemPattern = regexp.MustCompile(`^/(etc|usr|lib\w*|s?bin|proc|sys|var/(lib/sss|(cache|db|lib)/nscd))/`)

// disks opens those of the files that hold a server's disk of this size, the likeliest first.
// For a destination they are those that it may write, unless the side only reads and there are none.
func disks(files []*openFile, argv []string, side *driver.Side, size int64, started time.Time) (found []disk.File) {
	command := strings.Join(argv, " ")
	rank := func(f *openFile) (rank int) {
		for _, sign := range []bool{f.surelyDisk(size), strings.Contains(command, filepath.Base(f.path)), f.use.Writes} {
			if rank *= 2; sign {
				rank++
			}
		}
		return rank
	}
	slices.SortStableFunc(files, func(a, b *openFile) int { return cmp.Compare(rank(b), rank(a)) })
	collect := func(wanted func(disk.Use) bool) {
		for _, f := range files {
			if len(found) < maxDisks && wanted(f.use) {
				if fd, ok := f.open(side, size); ok {
					use := f.use
					end, _ := unix.Seek(fd, 0, io.SeekEnd)
					use.Touched, use.Part = use.Writes && use.QEMU && time.Unix(f.st.Mtim.Unix()).After(started), !side.Source && !use.QEMU && end != size
					found = append(found, disk.File{FD: fd, Path: f.path, Use: use})
				}
			}
		}
	}
	collect(func(u disk.Use) bool { return side.Source || u.Writes })
	if len(found) == 0 && !side.Source && !side.Writable {
		// The rest are backing files, which the job that wrote the disk has not counted.
		collect(func(disk.Use) bool { return len(found) == 0 })
	}
	return found
}

func (f *openFile) surelyDisk(size int64) bool {
	return f.use.QEMU || f.st.Mode&unix.S_IFMT == unix.S_IFBLK || f.st.Size == size && size > 0
}

// open reports false for a file that seems to be part of the program.
func (f *openFile) open(side *driver.Side, size int64) (fd int, ok bool) {
	sure, access := f.surelyDisk(size), unix.O_RDONLY
	if !sure && systemPattern.MatchString(f.path) {
		return -1, false
	}
	if side.Writable {
		access = unix.O_RDWR
	}
	fd, err := unix.Open(f.link, access|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, false
	}
	// The server may have given the number to another file by now.
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || st.Dev != f.st.Dev || st.Ino != f.st.Ino || !sure && isCodeOrText(fd) {
		osfile.CloseQuietly(fd)
		return -1, false
	}
	return fd, true
}

// isCodeOrText is true of libraries, scripts, settings, logs and empty files.
func isCodeOrText(fd int) bool {
	head := make([]byte, 1024)
	n, _ := unix.Pread(fd, head, 0)
	head = head[:max(n, 0)]
	whole := head[:bytes.LastIndexByte(head, '\n')+1] // the rest may end within a character
	return bytes.HasPrefix(head, []byte("\x7fELF")) || utf8.Valid(whole) &&
		!slices.ContainsFunc(head, func(b byte) bool { return b < ' ' && !strings.ContainsRune("\t\n\r\x1b", rune(b)) })
}
