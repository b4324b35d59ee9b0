package nbd

const (
	// A reply may have baseChunks chunks, and a read one more for each
	// bytesPerChunk: a server cannot keep a link busy without finishing.
	baseChunks    = 1024
	bytesPerChunk = 64

	maxErrorChunkBytes = 128 << 10
	// maxErrorBytes bounds the error chunks of one reply together.
	maxErrorBytes = maxPayload
)

func (p *Parser) startChunk(flags, kind uint16, length uint64) error {
	c := p.current
	limit := int64(baseChunks)
	if c.Command == CmdRead {
		limit += c.Length / bytesPerChunk
	}
	if c.chunks++; c.chunks > limit {
		return violation("more than %d chunks in one reply", limit)
	}
	p.kind, p.last = kind, flags&chunkFlagDone != 0
	read, status := c.Command == CmdRead, c.Command == CmdBlockStatus
	var prefix int
	var fits bool
	switch {
	case kind == chunkNone:
		if length != 0 || !p.last {
			return violation("an empty chunk that has a payload or is not the last")
		}
		return p.endChunk()
	case kind == chunkData && read:
		prefix, fits = 8, length > 8 && length-8 <= uint64(c.Length)
	case kind == chunkHole && read:
		prefix, fits = 12, length == 12
	case kind == chunkStatus && status && !p.export.Extended:
		prefix, fits = 4, length > 4 && length%8 == 4 && length <= maxPayload+4
	case kind == chunkExtendedStatus && status && p.export.Extended:
		prefix, fits = 8, length > 8 && length%16 == 8 && length <= maxPayload+8
	case kind&chunkErrorBit != 0:
		c.errorBytes += length
		prefix, fits = 6, length >= 6 && length <= maxErrorChunkBytes && c.errorBytes <= maxErrorBytes
	default:
		return violation("a chunk of type %d in reply to command %d", kind, c.Command)
	}
	if !fits {
		return violation("a chunk of type %d with %d bytes", kind, length)
	}
	p.remaining = int64(length)
	p.gather(atChunkPrefix, prefix)
	return nil
}

func (p *Parser) parsePrefix(b []byte) error {
	switch p.kind {
	case chunkData:
		return p.startData(be.Uint64(b))
	case chunkHole:
		return p.fillHole(be.Uint64(b), int64(be.Uint32(b[8:])))
	case chunkStatus:
		return p.startStatus(be.Uint32(b), 8)
	case chunkExtendedStatus:
		if count := int64(be.Uint32(b[4:])); count*16 != p.remaining {
			return violation("%d extents in %d bytes", count, p.remaining)
		}
		return p.startStatus(be.Uint32(b), 16)
	}
	return p.startError(be.Uint32(b), be.Uint16(b[4:]))
}

// claim records that a chunk supplies these bytes of the export, and returns
// their position in the request.
func (c *call) claim(offset uint64, length int64) (int64, error) {
	start := offset - uint64(c.Offset)
	if length == 0 || length > c.Length || offset < uint64(c.Offset) || start > uint64(c.Length-length) {
		return 0, violation("a chunk of %d bytes at %d for a read of %d bytes at %d", length, offset, c.Length, c.Offset)
	}
	return int64(start), c.covered.add(int64(start), int64(start)+length)
}

// window returns the part of Buf that length bytes at position start of the
// request fall in, and how many of them come before it.
func (c *call) window(start, length int64) (part []byte, before int64) {
	from, to := max(start, c.Skip), min(start+length, c.Skip+int64(len(c.Buf)))
	if from >= to {
		return nil, 0
	}
	return c.Buf[from-c.Skip : to-c.Skip], from - start
}

func (p *Parser) startData(offset uint64) (err error) {
	p.state = inData
	p.position, err = p.current.claim(offset, p.remaining)
	return err
}

func (p *Parser) feedData(data []byte) int {
	n := min(int64(len(data)), p.remaining)
	part, before := p.current.window(p.position, n)
	copy(part, data[before:])
	p.passData(n)
	return int(n)
}

func (p *Parser) passData(n int64) {
	p.position += n
	if p.remaining -= n; p.remaining == 0 {
		p.err = p.endChunk()
	}
}

func (p *Parser) fillHole(offset uint64, length int64) error {
	start, err := p.current.claim(offset, length)
	if err != nil {
		return err
	}
	part, _ := p.current.window(start, length)
	clear(part)
	return p.endChunk()
}

func (p *Parser) startStatus(id uint32, descriptorSize int) error {
	c := p.current
	for context, known := range p.export.contexts {
		if known == (contextID{id, true}) && !c.answered[context] {
			c.answered[context] = true
			p.wanted = Context(context) == c.Context
			p.gather(atDescriptor, descriptorSize)
			return nil
		}
	}
	return violation("block status for the context %d, unknown or repeated", id)
}

func (p *Parser) parseDescriptor(b []byte) error {
	length, status := uint64(be.Uint32(b)), uint64(be.Uint32(b[4:]))
	if p.kind == chunkExtendedStatus {
		length, status = be.Uint64(b), be.Uint64(b[8:])
	}
	if length == 0 {
		return violation("an extent of length zero")
	}
	if p.wanted {
		p.current.addExtent(length, status, p.maxExtents)
	}
	if p.remaining == 0 {
		return p.endChunk()
	}
	p.have = 0
	return nil
}

func (c *call) addExtent(length, status uint64, limit int) {
	e := Extent{Length: int64(min(length, uint64(c.Length-c.mapped))), Empty: status&stateZero != 0}
	if c.Context == Bitmap {
		e.Empty = status&stateDirty == 0
	}
	switch n := len(c.extents); {
	case c.full || e.Length == 0:
		return
	case n > 0 && c.extents[n-1].Empty == e.Empty:
		c.extents[n-1].Length += e.Length
	case n == limit:
		c.full = true
		return
	default:
		c.extents = append(c.extents, e)
	}
	c.mapped += e.Length
}

func (p *Parser) startError(code uint32, claimed uint16) error {
	messageLength := p.errorTextLength(claimed)
	switch tail := p.remaining - int64(messageLength); {
	case code == 0:
		return violation("an error chunk without an error")
	case tail < 0, p.kind == chunkErrorOffset && tail != 8:
		return violation("an error chunk of the wrong length")
	}
	p.state, p.errorCode, p.message = inErrorText, code, p.message[:0]
	p.messageLength = min(messageLength, maxQuotedBytes+1)
	if p.remaining == 0 {
		return p.endError()
	}
	return nil
}

// feedErrorText keeps the start of the message and passes over what follows. An
// error's offset is of no use, because the whole request counts as failed.
func (p *Parser) feedErrorText(data []byte) int {
	n := int(min(int64(len(data)), p.remaining))
	p.message = append(p.message, data[:min(n, p.messageLength-len(p.message))]...)
	if p.remaining -= int64(n); p.remaining == 0 {
		p.err = p.endError()
	}
	return n
}

func (p *Parser) endError() error {
	if p.current.err == nil {
		p.current.err = newReplyError(p.errorCode, errorText(p.message))
	}
	return p.endChunk()
}
