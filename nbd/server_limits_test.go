package nbd

import (
	"bytes"
	"io"
	"runtime"
	"testing"
	"time"
)

func TestWaitingRequestsStopNoOthersAndMemoryStaysBounded(t *testing.T) {
	const clients, each = 10, 100
	eachFraming(t, func(t *testing.T, open func(*testing.T, string) *client) {
		d := newDisk(4 << 20)
		g := d.gate()
		s := startServer(t, d, ServerConfig{})
		heap := func() int64 {
			var m runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&m)
			return int64(m.HeapAlloc)
		}
		before := heap()
		var c *client
		for range clients {
			c = open(t, s.socket)
			for range each {
				c.start(command(CmdRead, 0, 4<<20), nil)
			}
		}
		g.await(t, clients*each)
		if grown := heap() - before; grown > 40<<20 {
			t.Fatalf("the heap grew by %d bytes", grown)
		}
		for i, c := range []*client{c, open(t, s.socket)} {
			data := noise(2<<20 + i)
			must(t, c.write(1<<20+77, data))
			c.wantBytes(1<<20+77, data)
		}
	})
}

func TestClientsThatNeverReadStarveNobody(t *testing.T) {
	s := startServer(t, newDisk(32<<20), ServerConfig{transferTimeout: time.Hour})
	for range 20 {
		say(t, connect(t, s.socket, Options{}).conn, bytes.Repeat(request(CmdRead, 0, 32<<20), 200))
	}
	eventually(t, "the shared requests run out", func() bool { return len(s.shared) == sharedRequests })
	framings["structured"](t, s.socket).exercise()
}

func TestRequestsBeyondTheLimitWaitTheirTurn(t *testing.T) {
	d := newDisk(1 << 20)
	g := d.gate()
	c := connect(t, startServer(t, d, ServerConfig{}).socket, Options{})
	for range maxRequests + 20 {
		c.start(command(CmdRead, 0, 1), nil)
	}
	g.await(t, maxRequests)
	close(g.open)
	for len(c.parser.calls) > 0 {
		must(t, c.next().Err)
	}
}

func TestDeadClientIsForgottenThoughItsRequestsWait(t *testing.T) {
	d := newDisk(1 << 20)
	g := d.gate()
	s := startServer(t, d, ServerConfig{})
	c := connect(t, s.socket, Options{})
	say(t, c.conn, bytes.Repeat(request(CmdRead, 0, 1), 2*maxRequests))
	g.await(t, maxRequests)
	must(t, c.conn.Close())
	eventually(t, "the client is forgotten", func() bool { return s.Clients() == 0 })
}

func TestClientsThatBreakALimitAreDropped(t *testing.T) {
	entered := wire(u32(3), ask(optExportName))
	for words, lines := range map[string][]byte{
		"client flags":        wire(u32(4)),
		"option of 16385":     wire(u32(3), "IHAVEOPT", u32(optGo), u32(maxOptionBytes+1)),
		"more than 256":       wire(u32(3), bytes.Repeat(ask(99), maxOptions+1)),
		"unknown export":      wire(u32(3), ask(optExportName, "other")),
		"request with the":    wire(entered, make([]byte, requestSize)),
		"a write of 33554433": wire(entered, request(CmdWrite, 0, 32<<20+1)),
	} {
		s := startServer(t, newDisk(1), ServerConfig{})
		conn := dial(t, s.socket)
		say(t, conn, lines)
		wantHangUp(t, conn)
		wantError[error](t, <-s.drops, words)
	}
}

func TestSlowClientsAreDropped(t *testing.T) {
	const short = 20 * time.Millisecond
	s := startServer(t, newDisk(1), ServerConfig{handshakeTimeout: short})
	wantHangUp(t, dial(t, s.socket))
	wantError[error](t, <-s.drops, "no handshake within")

	s = startServer(t, newDisk(32<<20), ServerConfig{transferTimeout: short})
	for words, lines := range map[string][]byte{"payload": wire(request(CmdWrite, 0, 9000), "x"), "send a reply": request(CmdRead, 0, 32<<20)} {
		say(t, connect(t, s.socket, Options{}).conn, lines)
		wantError[error](t, <-s.drops, words)
	}
}

func TestSilentConnectionsKeepNoClientOut(t *testing.T) {
	s := startServer(t, newDisk(1), ServerConfig{handshakeTimeout: time.Hour})
	oldest := dial(t, s.socket)
	for range maxHandshakes + 10 {
		_, err := io.ReadFull(dial(t, s.socket), make([]byte, len(greeting)))
		must(t, err)
	}
	connect(t, s.socket, Options{}).wantBytes(0, []byte{0})
	wantHangUp(t, oldest)
}

func TestClientsBeyondTheLimitAreToldSo(t *testing.T) {
	s := startServer(t, newDisk(1), ServerConfig{})
	var c *client
	for range maxClients {
		c = connect(t, s.socket, Options{})
	}
	_, _, err := Handshake(dial(t, s.socket), Options{})
	wantError[*RejectedError](t, err, "limit of 64 clients")
	must(t, c.conn.Close())
	eventually(t, "a place is free", func() bool { return s.Clients() == maxClients-1 })
	connect(t, s.socket, Options{}).wantBytes(0, []byte{0})
}
