package transporttest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

// The FUSE operations that a file of our own needs.
const (
	fuseGetattr   = 3
	fuseOpen      = 14
	FUSEWrite     = 16
	fuseStatfs    = 17
	fuseRelease   = 18
	FUSEFsync     = 20
	FUSEFlush     = 25
	fuseInit      = 26
	fuseInterrupt = 36
)

// LossyFile mounts a file of 8 MiB that loses its first write. It says so once,
// with ENOSPC, to the next operation of the given kind on the same handle.
// Any child of this process closes its copy of each handle, so the test must not
// Run beside others.
func LossyFile(t *testing.T, tells uint32) string {
	needRoot(t)
	path, fd := FileWith(t, nil), Must(unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0))
	Check(unix.Mount("lossy", path, "fuse", 0, fmt.Sprintf("fd=%d,rootmode=100600,user_id=0,group_id=0", fd)))
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer osfile.CloseQuietly(fd)
		serveLossyFile(fd, tells)
	}()
	t.Cleanup(func() {
		Check(unix.Unmount(path, unix.MNT_FORCE|unix.MNT_DETACH))
		<-stopped
	})
	return path
}

func serveLossyFile(fd int, tells uint32) {
	order, request := binary.NativeEndian, make([]byte, 2*MiB)
	var handles, loser uint64
	for told := false; ; {
		if _, err := unix.Read(fd, request); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return
		}
		kind, in := order.Uint32(request[4:]), request[40:]
		var out []byte
		var errno syscall.Errno
		switch {
		case kind == tells && order.Uint64(in) == loser && !told:
			errno, told = unix.ENOSPC, true
		case kind == fuseInit:
			out = make([]byte, 24)
			order.PutUint32(out, 7)
			order.PutUint32(out[4:], 22)
			order.PutUint32(out[20:], MiB) // the longest write
		case kind == fuseGetattr:
			out = make([]byte, 104)
			order.PutUint64(out[24:], 8*MiB)
			order.PutUint32(out[76:], unix.S_IFREG|0o600)
		case kind == fuseStatfs:
			out = make([]byte, 80)
		case kind == fuseOpen:
			handles++
			out = order.AppendUint64(order.AppendUint64(nil, handles), 0)
		case kind == FUSEWrite:
			if out = append(append(out, in[16:20]...), 0, 0, 0, 0); loser == 0 {
				loser = order.Uint64(in)
			}
		case kind == fuseInterrupt:
			continue
		case kind != FUSEFlush && kind != FUSEFsync && kind != fuseRelease:
			errno = unix.ENOSYS
		}
		header := order.AppendUint32(order.AppendUint32(nil, uint32(16+len(out))), -uint32(errno))
		_, _ = unix.Write(fd, append(append(header, request[8:16]...), out...))
	}
}
