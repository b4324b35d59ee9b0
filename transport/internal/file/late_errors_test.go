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

// Linux marks a page clean when it has failed to store it, and goes on serving it.
func TestAWriteThatAFlushHasLostIsNotReadBackFromTheCache(t *testing.T) {
	EachEngine(t, func(t *testing.T, engine string) {
		device := fullDevice(t)
		d := DriveBoth(t, engine, device)
		d.Connect(Destination)
		old := Must(os.ReadFile(device))[MiB : 2*MiB] // so the write finds its pages cached
		d.Do(WriteOp(MiB, Noise(1, MiB)))
		if d.Try(FlushOp).Err == nil {
			t.Fatal("the flush succeeds")
		}
		WantBytes(t, d.Read(Destination, MiB, MiB), old)
	})
}

// fullDevice returns a thin device of 4 MiB that has no room for any write.
func fullDevice(t *testing.T) string {
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("loop devices and mounts need root")
	}
	dir := t.TempDir()
	Check(syscall.Mount("full", dir, "tmpfs", 0, "nr_blocks=1"))
	t.Cleanup(func() { Check(syscall.Unmount(dir, syscall.MNT_DETACH)) })
	Check(os.WriteFile(dir+"/disk", []byte("takes the only block"), 0o600))
	Check(os.Truncate(dir+"/disk", 4*MiB))
	return LoopDevice(t, dir+"/disk")
}
