package transporttest

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"nbdcpy/transport"
)

// childRole makes the test binary play a part that needs a process of its own.
const childRole = "TRANSPORT_TEST_ROLE"

func Child(role string, args ...string) *exec.Cmd {
	cmd := exec.Command(Must(os.Executable()), args...)
	cmd.Env = append(os.Environ(), childRole+"="+role)
	return cmd
}

func runChild(role string) {
	step := func(e transport.Engine, op transport.Op) transport.Completion {
		e.Submit([]transport.Op{op})
		c := e.Wait(nil, Limit)[0]
		if c.Err != nil {
			fmt.Fprintln(os.Stderr, c.Err)
			os.Exit(1)
		}
		return c
	}
	switch role {
	case "no ring":
		forbidRing()
		_, err := transport.New(transport.Config{Engine: EngineRing})
		fmt.Println(err)
		e := Must(transport.New(transport.Config{Endpoints: [2]transport.Endpoint{At(os.Args[0])}}))
		fmt.Println("auto:", step(e, transport.Op{Kind: transport.Connect}).Info.Engine)
	case "far":
		Must(transport.FarEnd(os.Args[1:]))
	case "hold":
		step(Must(transport.New(transport.Config{Endpoints: [2]transport.Endpoint{At(os.Args[1:]...)}})), transport.Op{Kind: transport.Connect})
		fmt.Println("connected")
		time.Sleep(Limit)
	case "cat":
		e := Must(transport.New(transport.Config{Endpoints: [2]transport.Endpoint{At(os.Args[1]), At(os.Args[2])}, BufferBytes: MiB}))
		step(e, transport.Op{Kind: transport.Connect})
		step(e, transport.Op{Kind: transport.Connect, Side: transport.Destination})
		for offset, short := int64(0), int64(0); short == 0; offset += MiB {
			short = step(e, transport.Op{Kind: transport.Read, Offset: offset, Buf: e.Buffers()}).Short
			step(e, WriteOp(offset, e.Buffers()[:MiB-short]))
		}
		step(e, FlushOp)
		Check(e.Close())
	case "blocked":
		goroutines := runtime.NumGoroutine()
		e := Must(transport.New(transport.Config{Endpoints: [2]transport.Endpoint{At("-"), At("-")}, BufferBytes: 8 * MiB}))
		step(e, transport.Op{Kind: transport.Connect})
		step(e, transport.Op{Kind: transport.Connect, Side: transport.Destination})
		e.Submit([]transport.Op{{Kind: transport.Read, Buf: e.Buffers()}, WriteOp(0, e.Buffers())})
		e.Wait(nil, 50*time.Millisecond)
		Check(e.Close())
		fmt.Fprintln(os.Stderr, "closed")
		for deadline := time.Now().Add(Limit); runtime.NumGoroutine() > goroutines; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				panic("the abandoned calls never returned")
			}
		}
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
	Check(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		panic(errno)
	}
}

// Hold starts a process that connects to an endpoint and then sleeps.
func Hold(t *testing.T, words ...string) *os.Process {
	t.Helper()
	cmd := Child("hold", words...)
	out := Must(cmd.StdoutPipe())
	background(t, cmd)
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "connected\n" {
		t.Fatalf("the child said %q", line)
	}
	return cmd.Process
}
