package transporttest

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"

	"nbdcpy/nbd"
)

const ScriptedSize = 1 << 30

// Peer is the server's end of a scripted connection.
type Peer struct {
	net.Conn
	Index int             // in the order of arrival
	Over  <-chan struct{} // closed when the test ends
}

// Scripted runs script for each client, and hangs up when it returns.
func Scripted(t *testing.T, where string, script func(Peer)) string {
	l, uri := listen(t, where)
	var running sync.WaitGroup
	running.Go(func() {
		for index := 0; ; index++ {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				script(Peer{conn, index, t.Context().Done()})
				_ = conn.Close()
			})
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		running.Wait()
	})
	return uri
}

// Greet makes a plain newstyle handshake that offers flushes and several connections.
func (p Peer) Greet(size uint64) {
	p.Say([]byte("NBDMAGICIHAVEOPT\x00\x02"))
	var choice [20]byte // the client's flags, and the header of EXPORT_NAME
	_, _ = io.ReadFull(p, choice[:])
	_, _ = io.CopyN(io.Discard, p, int64(binary.BigEndian.Uint32(choice[16:])))
	p.Say(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(nil, size), 1|1<<2|1<<8))
}

// Say ignores errors, which the client's side of the test would show.
func (p Peer) Say(b []byte) { _, _ = p.Write(b) }

func (p Peer) Request() (nbd.Request, error) {
	var b [28]byte
	_, err := io.ReadFull(p, b[:])
	be := binary.BigEndian
	return nbd.Request{
		Command: nbd.Command(be.Uint16(b[6:])), Cookie: be.Uint64(b[8:]),
		Offset: int64(be.Uint64(b[16:])), Length: int64(be.Uint32(b[24:])),
	}, err
}

func ReplyHeader(cookie uint64, errno uint32) []byte {
	b := binary.BigEndian.AppendUint32([]byte{0x67, 0x44, 0x66, 0x98}, errno)
	return binary.BigEndian.AppendUint64(b, cookie)
}

func (p Peer) Reply(cookie uint64, errno uint32) { p.Say(ReplyHeader(cookie, errno)) }

// Answer serves a disk of zeroes, with the errors that decide chooses.
func (p Peer) Answer(decide func(nbd.Request) uint32) {
	for {
		r, err := p.Request()
		if err != nil {
			return
		}
		if r.Command == nbd.CmdWrite {
			_, _ = io.CopyN(io.Discard, p, r.Length)
		}
		errno := decide(r)
		if r.Command == nbd.CmdDisconnect {
			return
		}
		if p.Reply(r.Cookie, errno); r.Command == nbd.CmdRead && errno == 0 {
			p.Say(make([]byte, r.Length))
		}
	}
}

func Succeed(nbd.Request) uint32 { return 0 }
