package disk

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

func TestOnlyAFreshTimeIsWaitedOut(t *testing.T) {
	fine, whole := time.Unix(1000, 1), time.Unix(1000, 0)
	for _, c := range []struct {
		modified  time.Time
		fs        osfile.Filesystem
		age, want time.Duration
	}{
		{fine, unix.EXT4_SUPER_MAGIC, 3 * time.Millisecond, 7 * time.Millisecond},
		{fine, unix.EXT4_SUPER_MAGIC, longestTick, 0},
		{fine, unix.NFS_SUPER_MAGIC, -time.Hour, 0},
		{whole, unix.FUSE_SUPER_MAGIC, time.Second, longestTick},
		{whole, unix.MSDOS_SUPER_MAGIC, time.Second, time.Second + longestTick},
		{whole, unix.MSDOS_SUPER_MAGIC, time.Minute, 0},
	} {
		if got := untilTimeMoves(c.modified, c.modified.Add(c.age), c.fs); got != c.want {
			t.Errorf("%+v: %v", c, got)
		}
	}
}
