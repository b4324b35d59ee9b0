package transport

import (
	"io"
	"slices"
	"testing"
	"time"
)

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
	if l := d.Engine.(*engine).sides[Destination].live().(*export).links[0]; l.lender == nil {
		t.Fatal("the payload was not lent")
	}
	_ = d.lose(Drop, Destination)
	wantBytes(t, buf, want)
	clear(buf)
	close(reused)
	got := <-late
	if len(got) == 0 || !slices.Equal(got, want[:len(got)]) {
		t.Errorf("the server read %d bytes, which are not the write's", len(got))
	}
}

func TestLentAndCopiedPayloadsArriveWholeThroughAFullSocket(t *testing.T) {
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
