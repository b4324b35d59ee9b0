package endpoints

import (
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func ringPermitted() bool {
	var params [120]byte
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&params)), 0)
	return errno == 0 && unix.Close(int(fd)) == nil
}

func TestTheRingIsUsedUnlessForbiddenOrDeclined(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		want := "portable"
		if ringPermitted() && !slices.Contains(b.Env, "NBDCPY_ENGINE=portable") {
			want = "uring"
		}
		c := fixture.Halfway(b)
		s, open := b.Status(), slices.Contains(b.Descriptors(c.Process), "anon_inode:[io_uring]")
		if s.Source.Engine != want || s.Destination.Engine != want || open != (want == "uring") {
			b.Errorf("want %s; a ring is open: %v; status: %+v", want, open, s)
		}
	})
}
