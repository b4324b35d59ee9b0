package stream_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

func fifo(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "fifo")
	Check(syscall.Mkfifo(path, 0o600))
	return path
}

func TestStandardStreamsCarryEveryByte(t *testing.T) {
	t.Parallel()
	data := Noise(1, 3*MiB+5)
	for _, names := range [][]string{{"-", "-"}, {"/dev/stdin", "/dev/stdout"}} {
		cmd := Child("cat", names...)
		cmd.Stdin = bytes.NewReader(data)
		WantBytes(t, Must(cmd.Output()), data)
	}
	path := FileWith(t, nil)
	cmd := Child("cat", "-", "-")
	out := Must(os.Create(path))
	cmd.Stdin, cmd.Stdout = bytes.NewReader(data), out
	Check(cmd.Run())
	Check(out.Close())
	WantBytes(t, Must(os.ReadFile(path)), data)
}

func TestABrokenPipeIsAnErrorAndNotASignal(t *testing.T) {
	t.Parallel()
	cmd := Child("cat", "/dev/zero", "-")
	var said strings.Builder
	cmd.Stderr = &said
	out := Must(cmd.StdoutPipe())
	Check(cmd.Start())
	Check(out.Close())
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(said.String(), "broken pipe") {
		t.Errorf("%v: %s", err, said.String())
	}
}

func TestBlockedStreamsNeitherHangCloseNorTouchFreedBuffers(t *testing.T) {
	t.Parallel()
	cmd := Child("blocked")
	in, out, said := Must(cmd.StdinPipe()), Must(cmd.StdoutPipe()), bufio.NewReader(Must(cmd.StderrPipe()))
	Check(cmd.Start())
	if line, _ := said.ReadString('\n'); line != "closed\n" {
		t.Errorf("the child said %q", line)
	}
	_, _ = in.Write(make([]byte, 4096)) // the child may be gone already
	Must(io.Copy(io.Discard, out))
	if rest := Must(io.ReadAll(said)); cmd.Wait() != nil {
		t.Errorf("the child failed: %s", rest)
	}
}

func TestAStreamIsReadForwardOnly(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path, data := fifo(t), Noise(1, 3*MiB)
		d := DriveBoth(t, engine, path)
		d.Submit(Op{Kind: Connect})
		if d.Turn(50 * time.Millisecond); len(d.Events) > 0 {
			t.Fatalf("%+v before there was a writer", d.Events)
		}
		go func() { Check(os.WriteFile(path, data, 0)) }()
		if info := d.Next(Connected).Info; info.Medium != Stream || info.Size != -1 || info.CanZero {
			t.Fatalf("%+v", info)
		}
		WantBytes(t, d.Read(Source, 2*MiB+1, 10), data[2*MiB+1:][:10])
		WantError(t, d.Try(Op{Kind: Read, Buf: make([]byte, 1)}).Err, syscall.ESPIPE, "")
		buf := make([]byte, 100)
		if c := d.Try(Op{Kind: Read, Offset: 3*MiB - 30, Buf: buf}); c.Err != nil || c.Short != 70 {
			t.Fatalf("%+v", c)
		}
		WantBytes(t, buf[:30], data[3*MiB-30:])
		if c := d.Try(Op{Kind: Read, Offset: 4 * MiB, Buf: buf}); c.Short != 100 {
			t.Fatalf("%+v", c)
		}
	})
}

func TestAStreamThatEndedStaysEnded(t *testing.T) {
	t.Parallel()
	path, buf := fifo(t), make([]byte, 4)
	d := DriveBoth(t, EngineAuto, path)
	go func() { Check(os.WriteFile(path, []byte("ab"), 0)) }()
	d.Connect(Source)
	if c := d.Try(Op{Kind: Read, Buf: buf}); c.Err != nil || c.Short != 2 {
		t.Fatalf("%+v", c)
	}
	Check(os.WriteFile(path, []byte("another writer's bytes"), 0))
	if c := d.Try(Op{Kind: Read, Offset: 4, Buf: buf}); c.Err != nil || c.Short != 4 {
		t.Fatalf("read %q after the end: %+v", buf, c)
	}
}

func TestAStreamIsWrittenInPlaceOnlyAndNotAfterACut(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := fifo(t)
		reader := Must(os.OpenFile(path, os.O_RDWR, 0))
		defer func() { Check(reader.Close()) }()
		d := DriveBoth(t, engine, path)
		d.Connect(Destination)
		d.Do(WriteOp(0, []byte("ab")), WriteOp(2, []byte("cd")), FlushOp)
		WantError(t, d.Try(WriteOp(5, []byte("x"))).Err, syscall.ESPIPE, "")
		WantError(t, d.Try(Op{Kind: Zero, Side: Destination, Offset: 4, Length: 1}).Err, syscall.ENOTSUP, "")
		got := make([]byte, 8)
		WantBytes(t, got[:Must(reader.Read(got))], []byte("abcd"))
		d.Submit(WriteOp(4, d.Buffers()))
		d.Turn(10 * time.Millisecond)
		WantError(t, d.Lose(Drop, Destination), driver.ErrDropped, "")
		WantError(t, d.Lose(Connect, Destination), ErrUnusable, "interrupted")
	})
}

func TestAStreamIntoAFileHeedsItsClose(t *testing.T) {
	for _, flushes := range []bool{true, false} {
		t.Run(fmt.Sprint("flushes=", flushes), func(t *testing.T) {
			fd, saved := Must(unix.Open(LossyFile(t, FUSEFlush), unix.O_WRONLY, 0)), Must(osfile.Duplicate(unix.Stdout))
			defer osfile.CloseQuietly(fd)
			defer osfile.CloseQuietly(saved)
			d := DriveBoth(t, EngineAuto, "-")
			Check(unix.Dup3(fd, unix.Stdout, 0))
			d.Connect(Destination)
			Check(unix.Dup3(saved, unix.Stdout, 0))
			d.Do(WriteOp(0, []byte("lost")))
			if flushes {
				WantError(t, d.Try(FlushOp).Err, syscall.ENOSPC, "flush")
			} else {
				WantError(t, d.Close(), syscall.ENOSPC, "close")
			}
		})
	}
}
