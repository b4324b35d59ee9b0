package file_test

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/file"
	. "nbdcpy/transport/internal/transporttest"
)

func TestAFlushReportsALostWriteWhereverTheFilesystemTellsOfIt(t *testing.T) {
	EachEngine(t, func(t *testing.T, engine string) {
		for name, tells := range map[string]uint32{"sync": FUSEFsync, "close": FUSEFlush, "next write": FUSEWrite} {
			for _, size := range []int{10, file.DirectMinBytes} { // through the cache, and around it
				t.Run(fmt.Sprint(name, size), func(t *testing.T) {
					d := DriveBoth(t, engine, LossyFile(t, tells))
					d.Connect(Destination)
					d.Try(WriteOp(0, d.Buffers()[:size]))
					d.Try(WriteOp(MiB, d.Buffers()[:size]))
					WantError(t, d.Try(FlushOp).Err, syscall.ENOSPC, "flush")
					d.Do(WriteOp(0, d.Buffers()[:size]), FlushOp)
				})
			}
		}
	})
}

func TestAFailedCloseFailsTheEngine(t *testing.T) {
	EachEngine(t, func(t *testing.T, engine string) {
		path := LossyFile(t, FUSEFlush)
		d := DriveBoth(t, engine, path)
		d.Connect(Destination)
		d.Do(WriteOp(0, []byte("lost")))
		WantError(t, d.Close(), syscall.ENOSPC, path)
	})
}

func TestACommandThatStartsCannotSwallowTheErrorOfAWrite(t *testing.T) {
	far, _ := Mounted(t, "mkfs.ext4", "-q")
	Check(os.WriteFile(far+"/disk", nil, 0o600))
	path := SSHFS(t, far) + "/disk"
	d := Drive(t, Config{Endpoints: [2]Endpoint{At("[", "nbdkit", "null", "1M", "]"), At(path)}})
	d.Connect(Destination)
	d.Do(WriteOp(1<<50, []byte("beyond what ext4 can hold")))
	d.Connect(Source)
	WantError(t, d.Try(FlushOp).Err, syscall.EIO, path)
	d.Do(WriteOp(0, []byte("fits")), FlushOp)
}
