package subprocess

import (
	"bytes"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/osfile"
)

// maxDescriptors bounds those that are looked at in one process.
const maxDescriptors = 4096

// openFile is a regular file or a block device that a server has open.
type openFile struct {
	link string // leads to it through /proc
	path string
	st   unix.Stat_t
	use  disk.Use
}

// numbersIn returns the entries of a folder that are numbers, in ascending order.
func numbersIn(folder string) (numbers []int) {
	entries, _ := os.ReadDir(folder) // a process may end, or be another user's
	for _, entry := range entries {
		if n, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// openFiles lists each file of a process group once, with all that the group does with it.
func openFiles(group int) (files []*openFile) {
	for _, pid := range numbersIn("/proc") {
		if its, err := unix.Getpgid(pid); err != nil || its != group {
			continue
		}
		process := "/proc/" + strconv.Itoa(pid)
		fds := numbersIn(process + "/fd")
		for _, fd := range fds[:min(len(fds), maxDescriptors)] {
			f, fdinfo := describe(process, fd)
			if f == nil {
				continue
			}
			same := slices.IndexFunc(files, func(o *openFile) bool { return o.st.Dev == f.st.Dev && o.st.Ino == f.st.Ino })
			if same < 0 {
				same, files = len(files), append(files, f)
			}
			files[same].use.Writes = files[same].use.Writes || f.use.Writes
			files[same].use.NoteLocks(fdinfo)
		}
	}
	return files
}

// describe returns nil for a descriptor through which no disk is served.
func describe(process string, fd int) (f *openFile, fdinfo string) {
	f = &openFile{link: process + "/fd/" + strconv.Itoa(fd)}
	if fd <= unix.Stderr || passedOn(f.link, fd) || unix.Stat(f.link, &f.st) != nil {
		return nil, ""
	}
	if kind := f.st.Mode & unix.S_IFMT; kind != unix.S_IFBLK && (kind != unix.S_IFREG || f.st.Nlink == 0) {
		return nil, ""
	}
	text, _ := os.ReadFile(process + "/fdinfo/" + strconv.Itoa(fd))
	_, rest, _ := bytes.Cut(text, []byte("flags:"))
	octal, _, _ := strings.Cut(string(rest), "\n")
	flags, err := strconv.ParseInt(strings.TrimSpace(octal), 8, 64)
	if err != nil || flags&unix.O_ACCMODE == unix.O_WRONLY || flags&(unix.O_APPEND|unix.O_PATH) != 0 {
		return nil, ""
	}
	if f.path, err = os.Readlink(f.link); err != nil || !strings.HasPrefix(f.path, "/") {
		return nil, ""
	}
	f.use.Writes = flags&unix.O_ACCMODE == unix.O_RDWR
	return f, string(text)
}

// passedOn reports whether a descriptor is only one that our own parent has left open, such as a script's lock.
func passedOn(link string, fd int) bool {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
	return err == nil && flags&unix.FD_CLOEXEC == 0 && osfile.IsInherited(link, fd)
}
