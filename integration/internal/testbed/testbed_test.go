package testbed

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"time"
)

// echo returns a link to a server that sends back whatever it gets.
func echo(b *Bed, shape Shape) *Link {
	socket := b.Path(".sock")
	listener, err := net.Listen("unix", socket)
	b.Must(err)
	b.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
	return b.LinkTo(socket, shape)
}

// exchange sends data and returns all that comes back.
func exchange(l *Link, data []byte) []byte {
	conn, err := net.Dial("tcp", strings.TrimPrefix(l.URI, "nbd://"))
	if err != nil {
		return nil
	}
	defer conn.Close()
	go func() {
		_, _ = conn.Write(data)
		_ = conn.(*net.TCPConn).CloseWrite()
	}()
	back, _ := io.ReadAll(conn)
	return back
}

func TestShapedLinkDeliversEverythingNoFasterThanAllowed(t *testing.T) {
	b := Parallel(t)
	l, data, began := echo(b, Shape{RoundTrip: 50 * time.Millisecond, Rate: 40 * MiB}), b.Noise(4*MiB), time.Now()
	if !bytes.Equal(exchange(l, data), data) {
		t.Error("the data changed on its way")
	}
	if took := time.Since(began); took < 150*time.Millisecond {
		t.Errorf("took only %v", took)
	}
}

func TestLinkIsCutAtTheExactByte(t *testing.T) {
	b := Parallel(t)
	l := echo(b, Shape{Fuse: func(connection int) (Direction, int64) { return ToClient, []int64{7, -1, -1}[connection] }})
	l.CutAfter(ToClient, 7+300)
	for _, want := range []int{7, 300, 1000} {
		if got := len(exchange(l, make([]byte, 1000))); got != want {
			t.Errorf("%d bytes came back, want %d", got, want)
		}
	}
}

func TestHeldBytesArriveAfterRelease(t *testing.T) {
	b := Parallel(t)
	l, data, back := echo(b, Shape{}), b.Noise(MiB), make(chan []byte)
	l.HoldAfter(ToServer, 1234)
	go func() { back <- exchange(l, data) }()
	b.Until("the first bytes", func() bool { return l.Carried(ToClient) == 1234 })
	l.Release()
	if !bytes.Equal(<-back, data) {
		t.Error("the data changed on its way")
	}
}

// complaints records failures in place of ending the test.
type complaints struct {
	*testing.T
	count int
}

func (c *complaints) Fatalf(string, ...any) { c.count++ }

func TestSameFindsOneByteInAHoleOfEitherImage(t *testing.T) {
	c := &complaints{T: t}
	b := New(c)
	clean := b.Sparse(64*GiB, 2)
	stained := b.Clone(clean)
	b.Same(clean, stained)
	if c.count != 0 {
		t.Fatal("equal images differ")
	}
	b.Poke(stained, 64*GiB-1, []byte{^b.Peek(clean, 64*GiB-1, 1)[0]})
	b.Same(clean, stained)
	b.Same(stained, clean)
	if c.count != 2 {
		t.Errorf("found %d differences, want 2", c.count)
	}
}
