package nbd

// Pending is a request that awaits its reply.
type Pending struct {
	Request
	// Buf receives a read's bytes from Offset+Skip on; the rest are discarded.
	// The parser may write to it until it returns the reply.
	Buf  []byte
	Skip int64
	// Context is the metadata wanted from a block status request.
	Context Context
}

// Reply is the whole answer to a request. It is valid, with its Extents, until
// the next call to Feed or Advance.
type Reply struct {
	Cookie uint64
	Err    error // wraps a syscall.Errno; a failed read leaves its buffer undefined
	// Extents answers a block status request. There is at least one. They start
	// at its offset, never run past its end, and may stop short of it.
	// Neighbours differ in Empty.
	Extents []Extent
}

// Parser turns the bytes that a server sends into replies. It does no I/O and,
// once warm, allocates only for errors. It is not safe for concurrent use.
// Every error from it is a *ProtocolError, and is final.
type Parser struct {
	export     Export
	maxExtents int

	calls map[uint64]*call
	spare []*call

	state state
	field [extendedReplySize]byte // gathers a part of fixed size
	have  int
	need  int

	current   *call
	kind      uint16 // of the current chunk
	last      bool   // it ends its reply
	remaining int64  // of its payload, beyond the field being gathered
	position  int64  // of the next byte of data, from the request's offset
	wanted    bool   // its extents belong to the wanted context

	errorCode     uint32
	message       []byte
	messageLength int

	reply Reply
	ready bool
	err   error
}

// state says what the next bytes are.
type state uint8

const (
	atMagic state = iota
	atHeader
	atChunkPrefix // the fixed start of a chunk's payload
	atDescriptor
	inData
	inErrorText
)

// call is the progress of one reply.
type call struct {
	Pending
	chunks   int64
	covered  coverage
	answered [contextCount]bool
	extents  []Extent
	mapped   int64 // bytes that extents describes
	full     bool  // extents takes no more

	errorBytes uint64
	err        error
}

// NewParser returns a parser for the connection that negotiated export. It cuts
// a block status reply short after maxExtents extents.
func NewParser(export Export, maxExtents int) *Parser {
	p := &Parser{export: export, maxExtents: max(maxExtents, 1), calls: map[uint64]*call{}}
	p.gather(atMagic, 4)
	return p
}

// Expect registers a request before any of its reply is fed. It panics if the
// cookie is in use or Buf does not lie within the request.
func (p *Parser) Expect(r Pending) {
	if p.calls[r.Cookie] != nil || r.Skip < 0 || r.Skip+int64(len(r.Buf)) > r.Length {
		panic("nbd: cookie in use, or buffer outside its request")
	}
	var c *call
	if n := len(p.spare); n > 0 {
		c, p.spare = p.spare[n-1], p.spare[:n-1]
	} else {
		c = new(call)
	}
	*c = call{Pending: r, covered: c.covered[:0], extents: c.extents[:0]}
	p.calls[r.Cookie] = c
}

// Feed consumes data up to the end of the first reply that it completes, and
// returns the count consumed. Without a reply or an error, that is all of data.
func (p *Parser) Feed(data []byte) (int, *Reply, error) {
	n := 0
	for n < len(data) && p.err == nil && !p.ready {
		switch p.state {
		case inData:
			n += p.feedData(data[n:])
		case inErrorText:
			n += p.feedErrorText(data[n:])
		default:
			copied := copy(p.field[p.have:p.need], data[n:])
			n += copied
			if p.have += copied; p.have == p.need {
				p.err = p.parseField(p.field[:p.need])
			}
		}
	}
	reply, err := p.result()
	return n, reply, err
}

// Direct returns the part of a read's buffer that the next bytes from the server
// belong in, or nil if they are anything else. The caller may receive into it
// and call Advance, in place of Feed.
func (p *Parser) Direct() []byte {
	if p.state != inData || p.err != nil {
		return nil
	}
	c := p.current
	start := p.position - c.Skip
	if start < 0 || start >= int64(len(c.Buf)) {
		return nil
	}
	return c.Buf[start:min(start+p.remaining, int64(len(c.Buf)))]
}

// Advance takes note that the first n bytes of Direct were received. It returns
// the reply that they complete, if any.
func (p *Parser) Advance(n int) (*Reply, error) {
	if n > 0 && p.err == nil {
		if n > len(p.Direct()) {
			panic("nbd: advance past the direct buffer")
		}
		p.passData(int64(n))
	}
	return p.result()
}

func (p *Parser) result() (*Reply, error) {
	if p.err != nil || !p.ready {
		return nil, p.err
	}
	p.ready = false
	return &p.reply, nil
}

func (p *Parser) gather(s state, size int) { p.state, p.have, p.need = s, 0, size }

func (p *Parser) parseField(b []byte) error {
	switch p.state {
	case atMagic:
		return p.parseMagic(be.Uint32(b))
	case atHeader:
		return p.parseHeader(b)
	case atChunkPrefix:
		p.remaining -= int64(len(b))
		return p.parsePrefix(b)
	default:
		p.remaining -= int64(len(b))
		return p.parseDescriptor(b)
	}
}

func (p *Parser) parseMagic(magic uint32) error {
	switch e := &p.export; {
	case magic == magicExtendedReply && e.Extended:
		p.need = extendedReplySize
	case magic == magicStructuredReply && e.structured && !e.Extended:
		p.need = structuredReplySize
	case magic == magicSimpleReply && !e.Extended:
		p.need = simpleReplySize
	default:
		return violation("a reply with the magic %#08x", magic)
	}
	p.state = atHeader
	return nil
}

func (p *Parser) parseHeader(b []byte) error {
	cookie := be.Uint64(b[8:])
	if p.current = p.calls[cookie]; p.current == nil {
		return violation("a reply with the unknown cookie %#x", cookie)
	}
	switch len(b) {
	case simpleReplySize:
		return p.startSimple(be.Uint32(b[4:]))
	case structuredReplySize:
		return p.startChunk(be.Uint16(b[4:]), be.Uint16(b[6:]), uint64(be.Uint32(b[16:])))
	}
	if offset := be.Uint64(b[16:]); offset != uint64(p.current.Offset) {
		return violation("a reply for offset %d to a request for %d", offset, p.current.Offset)
	}
	return p.startChunk(be.Uint16(b[4:]), be.Uint16(b[6:]), be.Uint64(b[24:]))
}

func (p *Parser) startSimple(code uint32) error {
	c := p.current
	p.last = true
	switch {
	case c.chunks > 0:
		return violation("a simple reply after a chunk")
	case code != 0:
		c.err = newReplyError(code, nil)
	case c.Command == CmdRead && p.export.structured:
		return violation("a simple reply to a read, though structured replies were negotiated")
	case c.Command == CmdRead && c.Length > 0:
		p.remaining = c.Length
		return p.startData(uint64(c.Offset))
	}
	return p.endChunk()
}

// endChunk is the one way to a reply, so its checks hold for every success.
func (p *Parser) endChunk() error {
	p.gather(atMagic, 4)
	if !p.last {
		return nil
	}
	c := p.current
	p.reply = Reply{Cookie: c.Cookie, Err: c.err}
	switch {
	case c.err != nil:
	case c.Command == CmdRead && !c.covered.whole(c.Length):
		return violation("a successful read that leaves a gap")
	case c.Command == CmdBlockStatus && len(c.extents) == 0:
		return violation("a successful block status without extents")
	case c.Command == CmdBlockStatus:
		p.reply.Extents = c.extents
	}
	delete(p.calls, c.Cookie)
	c.Buf = nil
	p.spare = append(p.spare, c)
	p.ready = true
	return nil
}
