package serving

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"syscall"
	"time"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

// guest is a bare NBD client. Unlike the stock ones it never flushes or retries
// on its own, and it can leave a request waiting.
type guest struct {
	*servedCopy
	conn net.Conn
}

const guestFUA = 1

func (c *servedCopy) guest() *guest {
	c.Helper()
	conn, err := net.Dial("unix", c.socket)
	c.Must(err)
	c.Cleanup(func() { conn.Close() })
	g := &guest{c, conn}
	g.take(18)
	const fixedNewstyleNoZeroes, exportName = 3, 1
	g.put(scripted.Wire{}.U32(fixedNewstyleNoZeroes).Bytes([]byte("IHAVEOPT")).U32(exportName).U32(0))
	g.take(10)
	return g
}

func (g *guest) put(message []byte) {
	g.Helper()
	g.Must(g.conn.SetDeadline(time.Now().Add(testbed.Patience)))
	_, err := g.conn.Write(message)
	g.Must(err)
}

func (g *guest) take(n int64) []byte {
	g.Helper()
	g.Must(g.conn.SetDeadline(time.Now().Add(testbed.Patience)))
	data := make([]byte, n)
	_, err := io.ReadFull(g.conn, data)
	g.Must(err)
	return data
}

func guestRequest(command scripted.Command, flags uint16, offset, length int64) scripted.Wire {
	return scripted.Wire{}.U32(0x25609513).U16(flags).U16(uint16(command)).U64(1).U64(uint64(offset)).U32(uint32(length))
}

// answered expects the next reply to have this error.
func (g *guest) answered(want syscall.Errno) {
	g.Helper()
	if got := syscall.Errno(binary.BigEndian.Uint32(g.take(16)[4:])); got != want {
		g.Fatalf("the export answered with error %d, want %d", got, want)
	}
}

// silent expects no reply for a moment. A slow machine can only make it pass.
func (g *guest) silent() {
	g.Helper()
	g.Must(g.conn.SetDeadline(time.Now().Add(200 * time.Millisecond)))
	if n, _ := g.conn.Read(make([]byte, 1)); n > 0 {
		g.Fatalf("the export answered a request that should wait")
	}
}

func (g *guest) read(offset, length int64) {
	g.Helper()
	g.put(guestRequest(scripted.Read, 0, offset, length))
	g.received(offset, length)
}

func (g *guest) received(offset, length int64) {
	g.Helper()
	g.answered(0)
	if !bytes.Equal(g.take(length), g.Peek(g.want, offset, length)) {
		g.Fatalf("wrong data in the %d bytes at %d", length, offset)
	}
}

// write writes noise, to the export and to want.
func (g *guest) write(offset, length int64, flags uint16) {
	g.Helper()
	g.beginWrite(offset, length, flags)
	g.answered(0)
}

// beginWrite is write, and leaves the answer to be taken.
func (g *guest) beginWrite(offset, length int64, flags uint16) {
	g.Helper()
	data := g.Noise(length)
	g.Poke(g.want, offset, data)
	g.put(guestRequest(scripted.Write, flags, offset, length).Bytes(data))
}

func (g *guest) flush() {
	g.Helper()
	g.put(guestRequest(scripted.Flush, 0, 0, 0))
	g.answered(0)
}
