package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func TestServerMovesTheLargestUnalignedPayload(t *testing.T) {
	data := noise(32 << 20)
	eachFraming(t, func(t *testing.T, open func(*testing.T, string) *client) {
		c := open(t, startServer(t, newDisk(33<<20), ServerConfig{}).socket)
		c.exercise()
		must(t, c.write(12345, data))
		c.wantBytes(12345, data)
		c.wantBytes(1<<20-1, data[1<<20-1-12345:][:2])
	})
}

func TestFUAFlushesOnceAfterTheWholeChange(t *testing.T) {
	d := newDisk(4 << 20)
	d.before = func(context.Context, int64) error {
		if d.flushes.Load() > 0 {
			return errors.New("flushed too early")
		}
		return nil
	}
	c := connect(t, startServer(t, d, ServerConfig{}).socket, Options{})
	write, zero := command(CmdWrite, 1, 3<<20), command(CmdWriteZeroes, 0, 9)
	write.Flags, zero.Flags = FlagFUA, FlagFUA|FlagNoHole
	must(t, c.do(write, noise(3<<20)).Err)
	must(t, c.do(zero, nil).Err)
	if d.flushes.Load() != 2 || d.noHoles.Load() != 1 {
		t.Fatalf("%d flushes, %d zeroings without a hole", d.flushes.Load(), d.noHoles.Load())
	}
}

func TestAVolatileDiskPromisesNoDurability(t *testing.T) {
	eachFraming(t, func(t *testing.T, open func(*testing.T, string) *client) {
		for _, volatile := range []bool{false, true} {
			c := open(t, startServer(t, newDisk(1), ServerConfig{Volatile: volatile}).socket)
			if c.CanFlush == volatile || c.CanFUA == volatile || !c.CanZero {
				t.Errorf("volatile %v: %+v", volatile, c.Export)
			}
		}
	})
}

func TestBadRequestsGetTheProtocolsErrors(t *testing.T) {
	const size = 40 << 20
	eachFraming(t, func(t *testing.T, open func(*testing.T, string) *client) {
		for readOnly, cases := range map[bool]map[Request]syscall.Errno{
			false: {
				{Command: CmdRead, Offset: size - 1, Length: 2}:    syscall.EINVAL,
				{Command: CmdRead, Offset: -1, Length: 2}:          syscall.EINVAL,
				{Command: CmdRead, Offset: 1<<63 - 1, Length: 2}:   syscall.EINVAL,
				{Command: CmdRead, Length: 32<<20 + 1}:             syscall.EINVAL,
				{Command: CmdRead}:                                 syscall.EINVAL,
				{Command: CmdRead, Flags: 1 << 2, Length: 1}:       syscall.EINVAL,
				{Command: cmdTrim, Offset: size, Length: 1}:        syscall.EINVAL,
				{Command: CmdBlockStatus, Offset: size, Length: 1}: syscall.EINVAL,
				{Command: 99}: syscall.EINVAL,
				{Command: CmdWrite, Offset: size - 1, Length: 1e5}: syscall.ENOSPC,
				{Command: CmdWriteZeroes, Offset: 1, Length: size}: syscall.ENOSPC,
			},
			true: {
				{Command: CmdWrite, Length: 9}:       syscall.EPERM,
				{Command: CmdWriteZeroes, Length: 9}: syscall.EPERM,
				{Command: cmdTrim, Length: 9}:        syscall.EPERM,
			},
		} {
			c := open(t, startServer(t, newDisk(size), ServerConfig{ReadOnly: readOnly}).socket)
			for r, want := range cases {
				var payload []byte
				if r.Command == CmdWrite {
					payload = noise(int(r.Length))
				}
				if err := c.do(Pending{Request: r}, payload).Err; !errors.Is(err, want) || c.ReadOnly != readOnly {
					t.Errorf("%+v: got %v, want %v", r, err, want)
				}
			}
			c.wantBytes(0, make([]byte, 9))
			c.wantBytes(size-1, []byte{0})
		}
	})
}

func TestOneFailedPieceFailsItsRequestAlone(t *testing.T) {
	eachFraming(t, func(t *testing.T, open func(*testing.T, string) *client) {
		d := newDisk(4 << 20)
		d.before = func(_ context.Context, offset int64) error {
			if offset>>20 == 2 {
				return fmt.Errorf("wrapped: %w", syscall.ENOSPC)
			}
			return nil
		}
		c := open(t, startServer(t, d, ServerConfig{}).socket)
		for _, r := range []Pending{command(CmdRead, 0, 4<<20), command(CmdRead, 2<<20-1, 2)} {
			if err := c.do(r, nil).Err; !errors.Is(err, syscall.EIO) {
				t.Fatalf("%+v: %v", r.Request, err)
			}
		}
		data := noise(4 << 20)
		if err := c.write(0, data); !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
		c.wantBytes(0, data[:100])
	})
}

func TestSimpleReplyThatFailsMidwayEndsTheConnection(t *testing.T) {
	d := newDisk(2 << 20)
	var calls atomic.Int64
	d.before = func(context.Context, int64) error {
		if calls.Add(1) == 4 {
			return syscall.EIO
		}
		return nil
	}
	c := framings["simple"](t, startServer(t, d, ServerConfig{}).socket)
	c.start(command(CmdRead, 0, 2<<20), nil)
	if n, err := io.Copy(io.Discard, c.conn); err != nil || n != simpleReplySize+1<<20 {
		t.Fatalf("%d bytes, %v", n, err)
	}
}

func TestServerMergesAndClipsExtents(t *testing.T) {
	d := newDisk(2 << 20)
	copy(d.data[8192:], noise(8192))
	c := connect(t, startServer(t, d, ServerConfig{}).socket, Options{Allocation: true})
	r := command(CmdBlockStatus, 192, 20000)
	if got := c.do(r, nil).Extents; !slices.Equal(got, []Extent{{8000, true}, {8192, false}, {3808, true}}) {
		t.Fatal(got)
	}
	r.Flags = flagReqOne
	if got := c.do(r, nil).Extents; !slices.Equal(got, []Extent{{8000, true}}) {
		t.Fatal(got)
	}
}

func TestServerNamesItsExportToALostClient(t *testing.T) {
	s := startServer(t, newDisk(1), ServerConfig{Name: "disk"})
	_, _, err := Handshake(dial(t, s.socket), Options{Export: "dsik", Allocation: true})
	wantError[*RejectedError](t, err, `its exports are "disk"`)
}

func TestGoodbyeLetsEarlierRequestsFinish(t *testing.T) {
	d := newDisk(1 << 20)
	g := d.gate()
	c := connect(t, startServer(t, d, ServerConfig{}).socket, Options{})
	c.start(command(CmdWrite, 0, 1), []byte("x"))
	say(t, c.conn, request(CmdDisconnect, 0, 0))
	g.await(t, 1)
	close(g.open)
	must(t, c.next().Err)
	wantHangUp(t, c.conn)
}

func TestAWriteBeforeTheGoodbyeOutlivesTheClient(t *testing.T) {
	d := newDisk(1 << 20)
	g := d.gate()
	s := startServer(t, d, ServerConfig{})
	c := connect(t, s.socket, Options{})
	c.start(command(CmdWrite, 0, 1), []byte("x"))
	say(t, c.conn, request(CmdDisconnect, 0, 0))
	g.await(t, 1)
	s.mu.Lock()
	served := slices.Collect(maps.Keys(s.clients))[0]
	s.mu.Unlock()
	eventually(t, "the goodbye is read", served.leaving.Load)
	must(t, c.conn.Close())
	eventually(t, "the hang-up is noticed", func() bool { return served.raw.SetDeadline(time.Time{}) != nil })
	close(g.open)
	eventually(t, "the session ends", func() bool { return s.Clients() == 0 })
	if d.data[0] != 'x' {
		t.Fatal("the write is lost")
	}
}

func TestShutdownFinishesRequestsInFlight(t *testing.T) {
	d := newDisk(2 << 20)
	g := d.gate()
	s := startServer(t, d, ServerConfig{})
	busy, idle := connect(t, s.socket, Options{}), connect(t, s.socket, Options{})
	busy.start(command(CmdWrite, 0, 1), []byte("x"))
	g.await(t, 1)
	done := make(chan error, 1)
	go func() { done <- s.Shutdown(t.Context()) }()
	wantHangUp(t, idle.conn)
	eventually(t, "new requests get ESHUTDOWN", func() bool { return errors.Is(busy.write(1<<20, []byte("y")), syscall.ESHUTDOWN) })
	close(g.open)
	must(t, busy.next().Err)
	must(t, <-done)
	if d.data[0] != 'x' {
		t.Fatal("the write is lost")
	}
}

func TestShutdownCancelsWhatOutlastsItsBound(t *testing.T) {
	d := newDisk(1 << 20)
	g := d.gate()
	s := startServer(t, d, ServerConfig{})
	connect(t, s.socket, Options{}).start(command(CmdRead, 0, 1), nil)
	g.await(t, 1)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if err := s.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) || g.waiting.Load() != 0 {
		t.Fatalf("%v, with %d calls running", err, g.waiting.Load())
	}
}

func FuzzServer(f *testing.F) {
	enter := ask(optGo, u32(0), u16(0))
	contexts := wire(u32(0), u32(1), u32(15), "base:allocation")
	work := wire(request(CmdWrite, 1, 4), "data", request(CmdRead, 0, 9000), request(CmdBlockStatus, 0, 9000),
		request(CmdWriteZeroes, 5, 5), request(cmdTrim, 1<<40, 1), request(CmdFlush, 0, 0), request(CmdDisconnect, 0, 0))
	f.Add(wire(u32(3), ask(optStructuredReply), ask(optSetMetaContext, contexts), enter, work))
	f.Add(wire(u32(0), ask(optExportName), work))
	f.Add(wire(u32(1), ask(optList), ask(optStartTLS), ask(optListMetaContext, contexts), ask(optInfo, u32(0), u16(1), u16(3)), ask(optAbort)))
	f.Add(wire(u32(3), enter, request(CmdWrite, 0, 9000), "short"))
	f.Fuzz(func(t *testing.T, lines []byte) {
		s := NewServer(ServerConfig{Backend: newDisk(1 << 16), Size: 1 << 16})
		near, far := net.Pipe()
		s.start(far)
		heard := make(chan []byte)
		go func() {
			b, _ := io.ReadAll(near)
			heard <- b
		}()
		_, _ = near.Write(lines)
		_ = near.Close()
		s.served.Wait()
		if b := <-heard; len(lines) > 0 && !bytes.HasPrefix(b, greeting) {
			t.Fatalf("the server said %x", b)
		}
		s.wantNothingHeld(t)
	})
}
