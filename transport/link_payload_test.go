package transport

import (
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A server may move a payload's pages into a pipe, answer, and read them later.
func TestAnAnsweredWriteKeepsItsBytesWhenItsBufferIsUsedAgain(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		const size = 128 << 10
		out, in, err := os.Pipe()
		check(err)
		defer out.Close()
		must(unix.FcntlInt(in.Fd(), unix.F_SETPIPE_SZ, mib))
		d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
			defer in.Close()
			p.greet(size)
			r, _ := p.request()
			left := size
			check(must(p.Conn.(*net.UnixConn).SyscallConn()).Read(func(socket uintptr) bool {
				for left > 0 {
					n, err := unix.Splice(int(socket), nil, int(in.Fd()), nil, left, 0)
					if err != nil || n == 0 {
						return err == nil
					}
					left -= int(n)
				}
				return true
			}))
			p.reply(r.Cookie, 0)
			p.answer(succeed)
		}))
		d.connect(Destination)
		buf, want := d.Buffers()[:size], noise(1, size)
		copy(buf, want)
		d.do(write(0, buf))
		clear(buf)
		wantBytes(t, must(io.ReadAll(io.LimitReader(out, size))), want)
	})
}

// A server may read a write from a Unix socket long after we have hung up.
func TestALateWriteKeepsItsBytesWhenItsBufferIsUsedAgain(t *testing.T) {
	const size = 512 << 10
	arrived, reused, late := make(chan struct{}), make(chan struct{}), make(chan []byte, 1)
	uri := scripted(t, "unix", func(p peer) {
		p.greet(size)
		_, _ = p.request()
		close(arrived)
		<-reused
		payload, _ := io.ReadAll(p)
		late <- payload
	})
	d := drive(t, Config{Engine: engineRing, Endpoints: [2]Endpoint{Destination: at(uri)}, BufferBytes: 2 << 20})
	d.connect(Destination)
	buf, want := d.Buffers()[:size], noise(1, size)
	copy(buf, want)
	d.submit(write(0, buf))
	d.turn(10 * time.Millisecond)
	<-arrived
	_ = d.lose(Drop, Destination)
	wantBytes(t, buf, want)
	clear(buf)
	close(reused)
	got := <-late
	if len(got) == 0 || !slices.Equal(got, want[:len(got)]) {
		t.Errorf("the server read %d bytes, which are not the write's", len(got))
	}
}

func TestPayloadsArriveWholeThroughAFullSocket(t *testing.T) {
	const size = 24 << 20
	stored := make(chan []byte, 1)
	uri := scripted(t, "unix", func(p peer) {
		p.greet(size)
		disk := make([]byte, size)
		defer func() { stored <- disk }()
		for r, err := p.request(); err == nil && r.Length > 0; r, err = p.request() {
			time.Sleep(time.Millisecond)
			_, _ = io.ReadFull(p, disk[r.Offset:][:r.Length])
			p.reply(r.Cookie, 0)
		}
	})
	d := drive(t, Config{Engine: engineRing, Endpoints: [2]Endpoint{Destination: at(uri)}, BufferBytes: size})
	d.connect(Destination)
	want := noise(2, size)
	copy(d.Buffers(), want)
	var ops []Op
	lengths := []int{1 << 20, 1 << 20, 4096, 256 << 10, 100, 200<<10 - 100, 3 << 20}
	for at, i := 0, 0; at < size; i++ {
		end := min(at+lengths[i%len(lengths)], size)
		ops, at = append(ops, write(int64(at), d.Buffers()[at:end])), end
	}
	d.do(ops...)
	_ = d.lose(Release, Destination)
	wantBytes(t, <-stored, want)
}
