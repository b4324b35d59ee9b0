package main

import (
	"encoding/binary"
	"io"
	"net"
	"time"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

// client sends one read at a time, so that latency is timed without a tool's start-up.
type client struct {
	*trial
	conn net.Conn
}

// poll is a Process's Until with a pause short enough for timing.
func (t *trial) poll(p *testbed.Process, what string, condition func() bool) {
	for deadline := time.Now().Add(testbed.Patience); !condition(); time.Sleep(time.Millisecond) {
		if !p.Running() || time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// connect opens the default export as soon as p listens at socket.
func (t *trial) connect(p *testbed.Process, socket string) *client {
	c := &client{trial: t}
	t.poll(p, "the export", func() bool {
		var err error
		c.conn, err = net.Dial("unix", socket)
		return err == nil
	})
	t.Cleanup(func() { t.Must(c.conn.Close()) })
	const fixedAndNoZeroes, optExportName = 3, 1
	c.exchange(nil, 18)
	c.exchange(scripted.Wire{}.U32(fixedAndNoZeroes).Bytes([]byte("IHAVEOPT")).U32(optExportName).U32(0), 10)
	return c
}

func (c *client) exchange(message []byte, answerBytes int) []byte {
	c.Must(c.conn.SetDeadline(time.Now().Add(testbed.Patience)))
	_, err := c.conn.Write(message)
	c.Must(err)
	answer := make([]byte, answerBytes)
	_, err = io.ReadFull(c.conn, answer)
	c.Must(err)
	return answer
}

// readPatternPage reads 4 KiB of nbdkit's pattern, in which each word holds its offset.
func (c *client) readPatternPage(offset int64) {
	request := scripted.Wire{}.U32(0x25609513).U16(0).U16(uint16(scripted.Read)).U64(1).U64(uint64(offset)).U32(4 * kib)
	if errno := binary.BigEndian.Uint32(c.exchange(request, 16)[4:]); errno != 0 {
		c.Fatalf("reading at %d: error %d", offset, errno)
	}
	page := c.exchange(nil, 4*kib)
	for i := int64(0); i < 4*kib; i += 8 {
		if binary.BigEndian.Uint64(page[i:]) != uint64(offset+i) {
			c.Fatalf("wrong data at %d", offset+i)
		}
	}
}
