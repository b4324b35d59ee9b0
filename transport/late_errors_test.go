package transport

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAFlushReportsALostWriteWhereverTheFilesystemTellsOfIt(t *testing.T) {
	eachEngine(t, func(t *testing.T, engine string) {
		for name, tells := range map[string]uint32{"sync": fuseFsync, "close": fuseFlush, "next write": fuseWrite} {
			for _, size := range []int{10, directMinBytes} { // through the cache, and around it
				t.Run(fmt.Sprint(name, size), func(t *testing.T) {
					d := driveBoth(t, engine, lossyFile(t, tells))
					d.connect(Destination)
					d.try(write(0, d.Buffers()[:size]))
					d.try(write(mib, d.Buffers()[:size]))
					wantError(t, d.try(flushOp).Err, syscall.ENOSPC, "flush")
					d.do(write(0, d.Buffers()[:size]), flushOp)
				})
			}
		}
	})
}

func TestAFailedCloseFailsTheEngine(t *testing.T) {
	eachEngine(t, func(t *testing.T, engine string) {
		path := lossyFile(t, fuseFlush)
		d := driveBoth(t, engine, path)
		d.connect(Destination)
		d.do(write(0, []byte("lost")))
		wantError(t, d.Close(), syscall.ENOSPC, path)
	})
}

func TestACommandThatStartsCannotSwallowTheErrorOfAWrite(t *testing.T) {
	far, _ := mounted(t, "mkfs.ext4", "-q")
	check(os.WriteFile(far+"/disk", nil, 0o600))
	path := sshfs(t, far) + "/disk"
	d := drive(t, Config{Endpoints: [2]Endpoint{at("[", "nbdkit", "null", "1M", "]"), at(path)}})
	d.connect(Destination)
	d.do(write(1<<50, []byte("beyond what ext4 can hold")))
	d.connect(Source)
	wantError(t, d.try(flushOp).Err, syscall.EIO, path)
	d.do(write(0, []byte("fits")), flushOp)
}

func TestAStreamIntoAFileHeedsItsClose(t *testing.T) {
	for _, flushes := range []bool{true, false} {
		t.Run(fmt.Sprint("flushes=", flushes), func(t *testing.T) {
			fd, saved := must(unix.Open(lossyFile(t, fuseFlush), unix.O_WRONLY, 0)), must(duplicate(unix.Stdout))
			defer closeQuietly(fd)
			defer closeQuietly(saved)
			d := driveBoth(t, engineAuto, "-")
			check(unix.Dup3(fd, unix.Stdout, 0))
			d.connect(Destination)
			check(unix.Dup3(saved, unix.Stdout, 0))
			d.do(write(0, []byte("lost")))
			if flushes {
				wantError(t, d.try(flushOp).Err, syscall.ENOSPC, "flush")
			} else {
				wantError(t, d.Close(), syscall.ENOSPC, "close")
			}
		})
	}
}
