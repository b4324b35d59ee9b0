package uring

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// eachSetup runs test on a ring of four entries as New makes it, and on one
// without the flags that Linux 5.15 lacks.
func eachSetup(t *testing.T, test func(*testing.T, *Ring)) {
	for name, open := range map[string]func() (*Ring, error){
		"new":   func() (*Ring, error) { return New(4) },
		"plain": func() (*Ring, error) { return setup(4, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			r, err := open()
			if err != nil {
				t.Fatal(err)
			}
			defer r.Close()
			test(t, r)
		})
	}
}

func next(t *testing.T, r *Ring) CQE {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		if cqe, ok := r.PeekCQE(); ok {
			r.Advance()
			return cqe
		}
		if err := r.SubmitAndWait(time.Second); err != nil {
			t.Fatal(err)
		}
	}
	t.Fatal("no completion")
	return CQE{}
}

func TestStructuresHaveTheKernelsSizes(t *testing.T) {
	got := [...]uintptr{unsafe.Sizeof(SQE{}), unsafe.Sizeof(CQE{}), unsafe.Sizeof(params{}), unsafe.Sizeof(Ring{}.arg)}
	if want := [...]uintptr{64, 16, 120, 24}; got != want {
		t.Errorf("sizes are %v, want %v", got, want)
	}
}

func TestNothingIsLostWhenBothQueuesOverflow(t *testing.T) {
	eachSetup(t, func(t *testing.T, r *Ring) {
		const requests = 1000
		for i := range uint64(requests) {
			r.GetSQE().SetData(i) // a blank one does nothing
		}
		for i := range uint64(requests) {
			if cqe := next(t, r); cqe.Data != i {
				t.Fatalf("completion %d carries %d", i, cqe.Data)
			}
		}
	})
}

func TestASignalEndsAWaitWithoutAnError(t *testing.T) {
	eachSetup(t, func(t *testing.T, r *Ring) {
		thread, returned := unix.Gettid(), make(chan struct{})
		defer close(returned)
		go func() {
			for {
				select {
				case <-returned:
					return
				case <-time.After(10 * time.Millisecond):
					_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
				}
			}
		}()
		if err := r.SubmitAndWait(time.Hour); err != nil {
			t.Error(err)
		}
	})
}

var heapBuffer = make([]byte, 8)

func TestFileRequestsActAsTheirSystemCalls(t *testing.T) {
	eachSetup(t, func(t *testing.T, r *Ring) {
		f, err := os.Create(filepath.Join(t.TempDir(), "file"))
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = f.Close() }()
		fd := int(f.Fd())
		expect := func(want int, wantErr error) {
			t.Helper()
			if n, err := next(t, r).Result(); n != want || !errors.Is(err, wantErr) {
				t.Fatalf("got %d, %v; want %d, %v", n, err, want, wantErr)
			}
		}
		copy(heapBuffer, "abcdefgh")
		r.GetSQE().PrepWrite(fd, heapBuffer, 100)
		expect(8, nil)
		r.GetSQE().PrepFallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 103, 2)
		expect(0, nil)
		r.GetSQE().PrepFdatasync(fd)
		expect(0, nil)
		r.GetSQE().PrepRead(fd, heapBuffer, 102)
		expect(6, nil)
		if got := string(heapBuffer[:6]); got != "c\x00\x00fgh" {
			t.Errorf("read %q", got)
		}
		r.GetSQE().PrepFdatasync(-1)
		expect(0, unix.EBADF)
	})
}

func TestAFailedSetupNamesItsLikelyCause(t *testing.T) {
	for errno, want := range map[unix.Errno]string{unix.EPERM: "seccomp", unix.ENOMEM: "ulimit -l", unix.ENOSYS: "kernel"} {
		if got := likelyCause(errno); !strings.Contains(got, want) {
			t.Errorf("%v: %q does not mention %q", errno, got, want)
		}
	}
}
