package end

import (
	"cmp"
	"maps"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// request is one of the near end's, from its arrival until its answer is no longer needed.
type request struct {
	wire.Header
	path    *path
	others  []*path // by which it has come again, and that wait for the answer too
	buffer  []byte
	opening *wire.Opening
	tenure  *driver.Tenure

	pieces int // ops that the driver has
	err    error

	// The answer, for the near end to ask for again. Its Type is 0 until there is one.
	answer  wire.Header
	payload wire.Loan
}

// requests sees to it that each request is carried out once at most, on however
// many paths it arrives. Reads are exempt, unless they are of a pipe.
type requests struct {
	floor      uint64
	kept       map[uint64]*request // by ID, from floor up
	running    map[uint64]*request // by the tags of their ops
	lastTag    uint64
	writeBytes int
}

// decodeRequest returns nil for a Pulse.
func decodeRequest(f *wire.Frame) (r *request, err error) {
	defer f.Discard()
	r = &request{Header: f.Header}
	switch reads := f.Verb == wire.Read || f.Verb == wire.Sum; {
	case f.Type == wire.Pulse:
		return nil, nil
	case f.Type != wire.Request || f.Verb == 0 || f.ID == 0 || f.ID < f.Floor || f.ID-f.Floor >= wire.MaxAhead:
		return nil, wire.Violation("a frame is not a request, or is out of turn")
	case f.Verb == wire.Open:
		opening, err := wire.Decode[wire.Opening](f)
		r.opening = &opening
		return r, err
	case f.Verb == wire.Record:
		r.tenure, err = wire.DecodeTenure(f)
		return r, err
	case f.Verb == wire.Write && f.Length == int64(f.PlainBytes):
		r.buffer, err = f.Take()
		return r, err
	case f.Verb == wire.Write, f.PlainBytes > 0, reads && f.Length > wire.MaxPayload, f.Verb == wire.Sum && f.Unit < wire.MinUnit:
		return nil, wire.Violation("a request has the wrong length")
	}
	return r, nil
}

// raiseFloor forgets the answers that the near end has got, and fences their requests.
func (q *requests) raiseFloor(floor uint64) {
	if floor > q.floor && floor-q.floor > uint64(len(q.kept)) {
		maps.DeleteFunc(q.kept, func(id uint64, _ *request) bool { return id < floor })
		q.floor = floor
	}
	for ; q.floor < floor; q.floor++ {
		delete(q.kept, q.floor)
	}
}

func (s *server) take(r *request) {
	s.raiseFloor(r.Floor)
	switch first := s.kept[r.ID]; {
	case r.ID < s.floor:
	case first != nil:
		first.cameAgain(r.path)
	case s.leaving:
	case r.Verb == wire.Open, r.Verb == wire.Drop, r.Verb == wire.Goodbye:
		s.raiseFloor(r.ID)
		s.kept[r.ID] = r
		s.turn(r)
	case s.side.Live() == nil: // Lost has answered it, or will
	case r.path.reads.Len() > wire.MaxAhead, s.writeBytes+len(r.buffer) > wire.MaxWriteBytes, s.readsPipe(r) && r.ID > s.floor:
		s.violated(r.path, wire.Violation("too much was asked at once"))
	case s.readsPipe(r):
		s.kept[r.ID] = r
		s.startRead(r)
		return
	case r.Verb == wire.Read, r.Verb == wire.Sum:
		r.path.reads.Push(r)
	case r.Verb == wire.Allocation, r.Verb == wire.Dirty:
		s.start(r, r.Offset, r.Length, nil)
	default:
		s.kept[r.ID] = r
		s.writeBytes += len(r.buffer)
		s.start(r, r.Offset, r.Length, r.buffer)
		return
	}
	wire.Recycle(r.buffer)
}

// readsPipe reports whether a request takes data that can be had only once.
func (s *server) readsPipe(r *request) bool {
	return r.Verb == wire.Read && s.info.Medium == driver.Stream
}

func (s *server) start(r *request, offset, length int64, buf []byte) {
	op := driver.Op{Kind: wire.Kinds[r.Verb], Flags: r.Flags, Tag: s.lastTag + 1, Offset: offset, Length: length, Buf: buf, Tenure: r.tenure}
	if r.Verb == wire.Sum {
		op.Kind = driver.Read
	}
	s.lastTag, s.running[op.Tag] = op.Tag, r
	r.pieces++
	s.side.Start(op)
}

// startRead cuts a Sum to what the endpoint's server takes. A Read comes cut.
func (s *server) startRead(r *request) {
	r.path.reading.Add(r.Length)
	r.buffer = wire.Buffer(int(r.Length))
	longest := s.info.MaxRequest &^ (s.info.MinBlock - 1)
	if r.Verb == wire.Read || r.Length == 0 {
		s.start(r, r.Offset, r.Length, r.buffer)
		return
	}
	for at := int64(0); at < r.Length; {
		n := min(r.Length-at, longest-(r.Offset+at)&(s.info.MinBlock-1))
		s.start(r, r.Offset+at, n, r.buffer[at:at+n])
		at += n
	}
}

// answered follows the end of one of a request's ops.
func (s *server) answered(c driver.Completion) {
	r := s.running[c.Tag]
	delete(s.running, c.Tag)
	if r.err = cmp.Or(r.err, c.Err); r.Verb == wire.Sum && c.Short > 0 {
		r.err = driver.ErrUnsupported
	}
	if r.pieces--; r.pieces > 0 {
		return
	}
	var payload wire.Loan
	switch {
	case r.err != nil:
	case s.readsPipe(r):
		payload, r.answer.Length = wire.Bytes(slices.Clone(r.buffer[:r.Length-c.Short])), c.Short
	case r.Verb == wire.Read:
		r.path.Send(wire.Header{Type: wire.Reply, ID: r.ID, Length: c.Short}, readData{r, r.Length - c.Short, s.loop.Wake})
		return
	case r.Verb == wire.Sum:
		payload = wire.Sums(r.buffer, int(min(r.Unit, wire.MaxPayload)))
	case r.Verb == wire.Allocation, r.Verb == wire.Dirty:
		payload = wire.EncodeExtents(c.Extents)
	case r.Verb.Looks():
		payload = wire.EncodeLook(c)
	}
	s.release(r)
	r.reply(payload, r.err)
}

// release frees the memory of a request whose ops have ended.
func (s *server) release(r *request) {
	if r.Verb == wire.Read || r.Verb == wire.Sum {
		r.freeRead()
	} else {
		s.writeBytes -= len(r.buffer)
		wire.Recycle(r.buffer)
	}
	r.buffer = nil
}

func (r *request) reply(payload wire.Loan, err error) {
	if r.answer.Type, r.answer.ID, r.payload = wire.Reply, r.ID, payload; err != nil {
		r.answer.Type, r.payload = wire.Failed, wire.EncodeError(err)
	}
	for _, p := range append(r.others, r.path) {
		p.Send(r.answer, r.payload)
	}
	r.others = nil
}

// cameAgain has the answer go to one more path. The last by which a request comes
// need not be the one on which the near end waits: it may have been held up there.
func (r *request) cameAgain(p *path) {
	if r.answer.Type != 0 {
		p.Send(r.answer, r.payload)
	} else if p != r.path && !slices.Contains(r.others, p) {
		r.others = append(slices.DeleteFunc(r.others, func(other *path) bool { return other.parted }), p)
	}
}
