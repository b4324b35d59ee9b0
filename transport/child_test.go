package transport

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// childRole makes the test binary play a part that needs a process of its own.
const childRole = "TRANSPORT_TEST_ROLE"

func child(role string, args ...string) *exec.Cmd {
	cmd := exec.Command(must(os.Executable()), args...)
	cmd.Env = append(os.Environ(), childRole+"="+role)
	return cmd
}

func runChild(role string) {
	step := func(e Engine, op Op) Completion {
		e.Submit([]Op{op})
		c := e.Wait(nil, limit)[0]
		if c.Err != nil {
			fmt.Fprintln(os.Stderr, c.Err)
			os.Exit(1)
		}
		return c
	}
	switch role {
	case "no ring":
		forbidRing()
		_, err := New(Config{Engine: engineRing})
		fmt.Println(err)
		e := must(New(Config{Endpoints: [2]Endpoint{at(os.Args[0])}}))
		fmt.Println("auto:", step(e, Op{Kind: Connect}).Info.Engine)
	case "hold":
		step(must(New(Config{Endpoints: [2]Endpoint{at(os.Args[1:]...)}})), Op{Kind: Connect})
		fmt.Println("connected")
		time.Sleep(limit)
	case "cat":
		e := must(New(Config{Endpoints: [2]Endpoint{at(os.Args[1]), at(os.Args[2])}, BufferBytes: mib}))
		step(e, Op{Kind: Connect})
		step(e, Op{Kind: Connect, Side: Destination})
		for offset, short := int64(0), int64(0); short == 0; offset += mib {
			short = step(e, Op{Kind: Read, Offset: offset, Buf: e.Buffers()}).Short
			step(e, write(offset, e.Buffers()[:mib-short]))
		}
		step(e, flushOp)
		check(e.Close())
	case "blocked":
		e := must(New(Config{Endpoints: [2]Endpoint{at("-"), at("-")}, BufferBytes: 8 * mib}))
		step(e, Op{Kind: Connect})
		step(e, Op{Kind: Connect, Side: Destination})
		e.Submit([]Op{{Kind: Read, Buf: e.Buffers()}, write(0, e.Buffers())})
		e.Wait(nil, 50*time.Millisecond)
		check(e.Close())
		fmt.Fprintln(os.Stderr, "closed")
		time.Sleep(200 * time.Millisecond) // for the abandoned calls to return
	}
	os.Exit(0)
}

// forbidRing does to this thread what Docker's default profile does.
func forbidRing() {
	runtime.LockOSThread()
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_IO_URING_SETUP, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	check(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		panic(errno)
	}
}
