package disk

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

// QEMU shows each permission that it holds on an image as a shared lock on one
// byte from 100 on, and each that it denies to others from 200 on.
var qemuLocks = osfile.Span{Start: 100, End: 300}

const qemuReadByte, qemuWriteByte, qemuAloneByte = 100, 101, 201

const (
	// helperStart is how long another shard's QEMU may have a file before its nbdcpy says whose it is.
	helperStart     = 2 * time.Second
	recounts        = 4
	recountInterval = 20 * time.Millisecond
)

// heldLock is a range lock, as /proc/locks and a descriptor's fdinfo list it.
type heldLock struct {
	file        string // MAJOR:MINOR:INODE
	first, last int64
}

func (l heldLock) isQEMUs() bool       { return l.first >= qemuLocks.Start && l.last < qemuLocks.End }
func (l heldLock) has(at int64) bool   { return l.first <= at && at <= l.last }
func (l heldLock) isQEMUWriting() bool { return l.isQEMUs() && l.has(qemuWriteByte) }

func parseLocks(list string) (locks []heldLock) {
	for line := range strings.Lines(list) {
		// NUMBER: KIND ADVISORY ACCESS PID FILE FIRST LAST; one that waits has a word more.
		words := strings.Fields(strings.TrimPrefix(line, "lock:"))
		if len(words) != 8 || words[1] != "OFDLCK" && words[1] != "POSIX" {
			continue
		}
		first, _ := strconv.ParseInt(words[6], 10, 64)
		last, err := strconv.ParseInt(words[7], 10, 64)
		if err != nil { // EOF
			last = math.MaxInt64
		}
		locks = append(locks, heldLock{words[5], first, last})
	}
	return locks
}

// NoteLocks adds what the fdinfo of one of the helper's descriptors shows.
func (u *Use) NoteLocks(fdinfo string) {
	for _, l := range parseLocks(fdinfo) {
		u.QEMU, u.OtherLocks = u.QEMU || l.isQEMUs(), u.OtherLocks || !l.isQEMUs()
		u.Alone = u.Alone || l.isQEMUs() && l.has(qemuAloneByte)
	}
}

// sharedLock returns the range of another's shared lock on a byte.
func sharedLock(fd int, at int64) (lock heldLock, ok bool) {
	found := unix.Flock_t{Type: unix.F_WRLCK, Start: at, Len: 1}
	ok = unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &found) == nil && found.Type == unix.F_RDLCK && found.Len > 0
	return heldLock{first: found.Start, last: found.Start + found.Len - 1}, ok
}

// QEMUWrites reports whether any QEMU has a file open for writing.
func QEMUWrites(fd int) bool {
	lock, ok := sharedLock(fd, qemuWriteByte)
	return ok && lock.isQEMUs()
}

// strangeQEMUWrites passes over the side's own helper, and at a destination over
// those of other nbdcpy processes, which Lock keeps apart.
func (d *Disk) strangeQEMUWrites(f File) bool {
	if f.Use.Alone {
		return false
	}
	// The list of locks is not read in one step, so a stranger must show twice, and its absence several times in a row.
	deadline := time.Now().Add(recountInterval)
	if d.side.Shared {
		deadline = time.Now().Add(helperStart)
	}
	for misses := 0; misses < recounts; {
		if !d.countsStranger(f) {
			misses++
		} else if misses = 0; time.Now().After(deadline) {
			return true
		} else {
			time.Sleep(recountInterval)
		}
	}
	return false
}

func (d *Disk) countsStranger(f File) bool {
	if !QEMUWrites(f.FD) {
		return false
	}
	if _, helpers := sharedLock(f.FD, osfile.HelperLock.Start); !f.Use.qemuWrites() && (d.side.Source || !helpers) {
		return true
	}
	writers, helpers := 0, 0
	for _, l := range locksOn(f.FD) {
		if l.isQEMUWriting() {
			writers++
		} else if l.first == osfile.HelperLock.Start && !d.side.Source {
			helpers++
		}
	}
	return writers > max(helpers, 1)
}

// locksOn lists the locks that this host's processes hold on a file.
func locksOn(fd int) []heldLock {
	var st unix.Stat_t
	list, err := os.ReadFile("/proc/locks")
	if err != nil || unix.Fstat(fd, &st) != nil {
		return nil
	}
	locks, name := parseLocks(string(list)), fmt.Sprintf("%02x:%02x:%d", unix.Major(st.Dev), unix.Minor(st.Dev), st.Ino)
	if !slices.ContainsFunc(locks, func(l heldLock) bool { return l.file == name }) {
		name = fmt.Sprintf(":%d", st.Ino) // Btrfs has another device number there
	}
	return slices.DeleteFunc(locks, func(l heldLock) bool { return !strings.HasSuffix(l.file, name) })
}
