package transport

import (
	"bufio"
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func fifo(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "fifo")
	check(syscall.Mkfifo(path, 0o600))
	return path
}

func TestStandardStreamsCarryEveryByte(t *testing.T) {
	t.Parallel()
	data := noise(1, 3*mib+5)
	for _, names := range [][]string{{"-", "-"}, {"/dev/stdin", "/dev/stdout"}} {
		cmd := child("cat", names...)
		cmd.Stdin = bytes.NewReader(data)
		wantBytes(t, must(cmd.Output()), data)
	}
	path := fileWith(t, nil)
	cmd := child("cat", "-", "-")
	out := must(os.Create(path))
	cmd.Stdin, cmd.Stdout = bytes.NewReader(data), out
	check(cmd.Run())
	check(out.Close())
	wantBytes(t, must(os.ReadFile(path)), data)
}

func TestABrokenPipeIsAnErrorAndNotASignal(t *testing.T) {
	t.Parallel()
	cmd := child("cat", "/dev/zero", "-")
	var said strings.Builder
	cmd.Stderr = &said
	out := must(cmd.StdoutPipe())
	check(cmd.Start())
	check(out.Close())
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(said.String(), "broken pipe") {
		t.Errorf("%v: %s", err, said.String())
	}
}

func TestBlockedStreamsNeitherHangCloseNorTouchFreedBuffers(t *testing.T) {
	t.Parallel()
	cmd := child("blocked")
	in, out, said := must(cmd.StdinPipe()), must(cmd.StdoutPipe()), bufio.NewReader(must(cmd.StderrPipe()))
	check(cmd.Start())
	if line, _ := said.ReadString('\n'); line != "closed\n" {
		t.Errorf("the child said %q", line)
	}
	_, _ = in.Write(make([]byte, 4096)) // the child may be gone already
	must(io.Copy(io.Discard, out))
	if rest := must(io.ReadAll(said)); cmd.Wait() != nil {
		t.Errorf("the child failed: %s", rest)
	}
}

func TestAStreamIsReadForwardOnly(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path, data := fifo(t), noise(1, 3*mib)
		d := driveBoth(t, engine, path)
		d.submit(Op{Kind: Connect})
		if d.turn(50 * time.Millisecond); len(d.events) > 0 {
			t.Fatalf("%+v before there was a writer", d.events)
		}
		go func() { check(os.WriteFile(path, data, 0)) }()
		if info := d.next(Connected).Info; info.Medium != Stream || info.Size != -1 || info.CanZero {
			t.Fatalf("%+v", info)
		}
		wantBytes(t, d.read(Source, 2*mib+1, 10), data[2*mib+1:][:10])
		wantError(t, d.try(Op{Kind: Read, Buf: make([]byte, 1)}).Err, syscall.ESPIPE, "")
		buf := make([]byte, 100)
		if c := d.try(Op{Kind: Read, Offset: 3*mib - 30, Buf: buf}); c.Err != nil || c.Short != 70 {
			t.Fatalf("%+v", c)
		}
		wantBytes(t, buf[:30], data[3*mib-30:])
		if c := d.try(Op{Kind: Read, Offset: 4 * mib, Buf: buf}); c.Short != 100 {
			t.Fatalf("%+v", c)
		}
	})
}

func TestAStreamThatEndedStaysEnded(t *testing.T) {
	t.Parallel()
	path, buf := fifo(t), make([]byte, 4)
	d := driveBoth(t, engineAuto, path)
	go func() { check(os.WriteFile(path, []byte("ab"), 0)) }()
	d.connect(Source)
	if c := d.try(Op{Kind: Read, Buf: buf}); c.Err != nil || c.Short != 2 {
		t.Fatalf("%+v", c)
	}
	check(os.WriteFile(path, []byte("another writer's bytes"), 0))
	if c := d.try(Op{Kind: Read, Offset: 4, Buf: buf}); c.Err != nil || c.Short != 4 {
		t.Fatalf("read %q after the end: %+v", buf, c)
	}
}

func TestAStreamIsWrittenInPlaceOnlyAndNotAfterACut(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := fifo(t)
		reader := must(os.OpenFile(path, os.O_RDWR, 0))
		defer func() { check(reader.Close()) }()
		d := driveBoth(t, engine, path)
		d.connect(Destination)
		d.do(write(0, []byte("ab")), write(2, []byte("cd")), flushOp)
		wantError(t, d.try(write(5, []byte("x"))).Err, syscall.ESPIPE, "")
		wantError(t, d.try(Op{Kind: Zero, Side: Destination, Offset: 4, Length: 1}).Err, syscall.ENOTSUP, "")
		got := make([]byte, 8)
		wantBytes(t, got[:must(reader.Read(got))], []byte("abcd"))
		d.submit(write(4, d.Buffers()))
		d.turn(10 * time.Millisecond)
		wantError(t, d.lose(Drop, Destination), errDropped, "")
		wantError(t, d.lose(Connect, Destination), ErrUnusable, "interrupted")
	})
}

func TestNullTakesAnyWrite(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		for _, word := range []string{"null:", "/dev/null"} {
			d := driveBoth(t, engine, word)
			if info := d.connect(Destination); info.Medium != Null || !info.CanZero || info.Size != -1 {
				t.Fatalf("%+v", info)
			}
			d.do(write(1<<50, []byte("x")), Op{Kind: Zero, Side: Destination, Length: 1 << 40}, flushOp)
			wantError(t, d.try(Op{Kind: Read, Side: Destination, Buf: make([]byte, 1)}).Err, syscall.ENOTSUP, "")
		}
	})
}
