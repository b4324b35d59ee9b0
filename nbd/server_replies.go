package nbd

import (
	"fmt"
	"time"
)

// send writes a header and a payload with one system call. The caller holds
// c.sending. A failure closes the connection.
func (c *session) send(header, payload []byte) bool {
	c.parts = [2][]byte{header, payload}
	if c.vector = c.parts[:]; len(payload) == 0 {
		c.vector = c.parts[:1]
	}
	_ = c.raw.SetWriteDeadline(time.Now().Add(c.server.config.transferTimeout))
	_, err := c.vector.WriteTo(c.conn)
	if err != nil {
		c.unreachable(fmt.Errorf("send a reply: %w", err))
	}
	return err == nil
}

func (c *session) simpleHeader(r Request, code uint32) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(c.header[:0], magicSimpleReply), code), r.Cookie)
}

// sendChunk sends a chunk whose payload is a prefix of up to 8 bytes, then data.
func (c *session) sendChunk(r Request, kind uint16, last bool, prefix, data []byte) bool {
	var flags uint16
	if last {
		flags = chunkFlagDone
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	b := be.AppendUint16(be.AppendUint16(be.AppendUint32(c.header[:0], magicStructuredReply), flags), kind)
	b = be.AppendUint32(be.AppendUint64(b, r.Cookie), uint32(len(prefix)+len(data)))
	return c.send(append(b, prefix...), data)
}

// finish ends a reply that has no more data to carry.
func (c *session) finish(r Request, code uint32) {
	if c.structured && code != 0 {
		var prefix [6]byte // no message: a backend's error may name private paths
		be.PutUint32(prefix[:], code)
		c.sendChunk(r, chunkError, true, prefix[:], nil)
		return
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	c.send(c.simpleHeader(r, code), nil)
}

// fill reads p from the backend in calls that cross no multiple of pieceBytes.
func (c *session) fill(p []byte, offset int64) error {
	err := c.ctx.Err()
	for len(p) > 0 && err == nil {
		n := pieceLength(offset, int64(len(p)), pieceBytes)
		err = c.server.config.Backend.ReadAt(c.ctx, p[:n], offset)
		p, offset = p[n:], offset+n
	}
	return err
}

func (c *session) readInChunks(r Request) {
	memory := &c.server.memory
	for offset, end := r.Offset, r.Offset+r.Length; offset < end; {
		piece := memory.acquire(c.ctx, &c.reads, pieceLength(offset, end-offset, pieceBytes))
		p := piece.cut(offset, end-offset)
		if c.fill(p, offset) != nil {
			memory.release(piece)
			c.finish(r, errIO)
			return
		}
		var prefix [8]byte
		be.PutUint64(prefix[:], uint64(offset))
		offset += int64(len(p))
		c.sendChunk(r, chunkData, offset == end, prefix[:], p)
		memory.release(piece)
	}
}

// readWhole answers with a simple reply, which once begun can neither fail nor
// let another reply pass. So a read that is larger than its buffer is done twice:
// first to meet any error or long wait, then to send.
func (c *session) readWhole(r Request) {
	piece := c.server.memory.acquire(c.ctx, &c.reads, min(r.Length, pieceBytes))
	defer c.server.memory.release(piece)
	fits := r.Length <= int64(len(piece.bytes))
	each := func(use func(p []byte) bool) error {
		for offset, end := r.Offset, r.Offset+r.Length; offset < end; {
			p := piece.cut(offset, end-offset)
			if err := c.fill(p, offset); err != nil || !use(p) {
				return err
			}
			offset += int64(len(p))
		}
		return nil
	}
	var err error
	if fits {
		err = c.fill(piece.bytes[:r.Length], r.Offset)
	} else {
		err = each(func([]byte) bool { return true })
	}
	if err != nil {
		c.finish(r, errIO)
		return
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	header := c.simpleHeader(r, 0)
	if fits {
		c.send(header, piece.bytes[:r.Length])
		return
	}
	err = each(func(p []byte) bool {
		sent := c.send(header, p)
		header = nil
		return sent
	})
	if err != nil {
		c.drop(fmt.Errorf("a read failed in the middle of a simple reply: %w", err))
	}
}

func (c *session) blockStatus(r Request) {
	extents, err := c.server.config.Backend.Extents(c.ctx, r.Offset, r.Length)
	if err != nil {
		c.finish(r, errorCode(err))
		return
	}
	const descriptorSize = 8
	room := int64(descriptorSize)
	if r.Flags&flagReqOne == 0 {
		room = min(int64(len(extents))*descriptorSize, unitBytes)
	}
	piece := c.server.memory.acquire(c.ctx, &c.reads, room)
	defer c.server.memory.release(piece)
	room = min(room, int64(len(piece.bytes)))

	b, left := piece.bytes[:0], r.Length
	for i, e := range extents {
		length := min(e.Length, left)
		merges := i > 0 && e.Empty == extents[i-1].Empty
		if length <= 0 || !merges && int64(len(b)) == room {
			break
		}
		left -= length
		if merges {
			previous := b[len(b)-descriptorSize:]
			be.PutUint32(previous, be.Uint32(previous)+uint32(length))
			continue
		}
		var status uint32
		if e.Empty {
			status = stateHole | stateZero
		}
		b = be.AppendUint32(be.AppendUint32(b, uint32(length)), status)
	}
	if len(b) == 0 {
		c.finish(r, errIO)
		return
	}
	c.sendChunk(r, chunkStatus, true, be.AppendUint32(nil, allocationID), b)
}
