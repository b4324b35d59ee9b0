package export_test

import (
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

// A server may move a payload's pages into a pipe, answer, and read them later.
func TestAnAnsweredWriteKeepsItsBytesWhenItsBufferIsUsedAgain(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		const size = 128 << 10
		out, in, err := os.Pipe()
		Check(err)
		defer out.Close()
		Must(unix.FcntlInt(in.Fd(), unix.F_SETPIPE_SZ, MiB))
		d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
			defer in.Close()
			p.Greet(size)
			r, _ := p.Request()
			left := size
			Check(Must(p.Conn.(*net.UnixConn).SyscallConn()).Read(func(socket uintptr) bool {
				for left > 0 {
					n, err := unix.Splice(int(socket), nil, int(in.Fd()), nil, left, 0)
					if err != nil || n == 0 {
						return err == nil
					}
					left -= int(n)
				}
				return true
			}))
			p.Reply(r.Cookie, 0)
			p.Answer(Succeed)
		}))
		d.Connect(Destination)
		buf, want := d.Buffers()[:size], Noise(1, size)
		copy(buf, want)
		d.Do(WriteOp(0, buf))
		clear(buf)
		WantBytes(t, Must(io.ReadAll(io.LimitReader(out, size))), want)
	})
}

// A server may read a write from a Unix socket long after we have hung up.
func TestALateWriteKeepsItsBytesWhenItsBufferIsUsedAgain(t *testing.T) {
	t.Parallel()
	const size = 512 << 10
	arrived, reused, late := make(chan struct{}), make(chan struct{}), make(chan []byte, 1)
	uri := Scripted(t, "unix", func(p Peer) {
		p.Greet(size)
		_, _ = p.Request()
		close(arrived)
		<-reused
		payload, _ := io.ReadAll(p)
		late <- payload
	})
	d := Drive(t, Config{Engine: EngineRing, Endpoints: [2]Endpoint{Destination: At(uri)}, BufferBytes: 2 << 20})
	d.Connect(Destination)
	buf, want := d.Buffers()[:size], Noise(1, size)
	copy(buf, want)
	d.Submit(WriteOp(0, buf))
	d.Turn(10 * time.Millisecond)
	<-arrived
	_ = d.Lose(Drop, Destination)
	WantBytes(t, buf, want)
	clear(buf)
	close(reused)
	got := <-late
	if len(got) == 0 || !slices.Equal(got, want[:len(got)]) {
		t.Errorf("the server read %d bytes, which are not the write's", len(got))
	}
}

func TestPayloadsArriveWholeThroughAFullSocket(t *testing.T) {
	t.Parallel()
	const size = 24 << 20
	stored := make(chan []byte, 1)
	uri := Scripted(t, "unix", func(p Peer) {
		p.Greet(size)
		disk := make([]byte, size)
		defer func() { stored <- disk }()
		for r, err := p.Request(); err == nil && r.Length > 0; r, err = p.Request() {
			time.Sleep(time.Millisecond)
			_, _ = io.ReadFull(p, disk[r.Offset:][:r.Length])
			p.Reply(r.Cookie, 0)
		}
	})
	d := Drive(t, Config{Engine: EngineRing, Endpoints: [2]Endpoint{Destination: At(uri)}, BufferBytes: size})
	d.Connect(Destination)
	want := Noise(2, size)
	copy(d.Buffers(), want)
	var ops []Op
	lengths := []int{1 << 20, 1 << 20, 4096, 256 << 10, 100, 200<<10 - 100, 3 << 20}
	for at, i := 0, 0; at < size; i++ {
		end := min(at+lengths[i%len(lengths)], size)
		ops, at = append(ops, WriteOp(int64(at), d.Buffers()[at:end])), end
	}
	d.Do(ops...)
	_ = d.Lose(Release, Destination)
	WantBytes(t, <-stored, want)
}
