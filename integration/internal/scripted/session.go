package scripted

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
)

// Wire is a message under construction.
type Wire []byte

// U16 appends a field.
func (w Wire) U16(n uint16) Wire { return binary.BigEndian.AppendUint16(w, n) }

// U32 appends a field.
func (w Wire) U32(n uint32) Wire { return binary.BigEndian.AppendUint32(w, n) }

// U64 appends a field.
func (w Wire) U64(n uint64) Wire { return binary.BigEndian.AppendUint64(w, n) }

// Bytes appends data.
func (w Wire) Bytes(data []byte) Wire { return append(w, data...) }

// Hello is a fixed-newstyle server's first message.
func Hello() Wire { return Wire("NBDMAGICIHAVEOPT").U16(1) }

// OptionReply starts the answer to an option.
func OptionReply(option, kind, length uint32) Wire {
	return Wire{}.U64(0x3e889045565a9).U32(option).U32(kind).U32(length)
}

const (
	optExportName = 1
	optGo         = 7
	optStructured = 8
	optSetContext = 10
	optExtended   = 11

	repAck         = 1
	repInfo        = 3
	repContext     = 4
	repUnsupported = 1<<31 | 1

	contextID = 5
)

// session is one connection. After an error its reads give zeroes.
type session struct {
	server               *Server
	conn                 net.Conn
	err                  error
	structured, extended bool
}

func (s *session) take(n uint64) []byte {
	data := make([]byte, n)
	if s.err == nil {
		_, s.err = io.ReadFull(s.conn, data)
	}
	return data
}

func (s *session) number(size uint64) uint64 {
	field := s.take(size)
	if s.err != nil {
		return 0
	}
	return binary.BigEndian.Uint64(append(make([]byte, 8-size), field...))
}

func (s *session) send(message []byte) {
	if s.err == nil {
		_, s.err = s.conn.Write(message)
	}
}

func (s *session) run() {
	defer func() { _ = s.conn.Close() }()
	if greeting := s.server.config.Greeting; greeting != nil {
		s.send(greeting)
		_, _ = io.Copy(io.Discard, s.conn)
		return
	}
	s.handshake()
	for s.err == nil {
		r := s.request()
		if s.err != nil || r.Command == Disconnect {
			return
		}
		if script := s.server.config.Script; script == nil || !script(r) {
			r.Obey()
		}
	}
}

func (s *session) handshake() {
	if config := s.server.config; config.Oldstyle {
		s.send(Wire("NBDMAGIC").U64(0x420281861253).U64(uint64(s.server.size)).U16(0).U16(1 | config.Flags).Bytes(make([]byte, 124)))
		return
	}
	s.send(Hello())
	s.take(4)
	for s.err == nil && !s.negotiate() {
	}
}

// negotiate answers one option, and reports whether that ended the handshake.
func (s *session) negotiate() bool {
	s.take(8)
	option := uint32(s.number(4))
	data := s.take(s.number(4))
	reply := func(kind uint32, data []byte) { s.send(OptionReply(option, kind, uint32(len(data))).Bytes(data)) }
	config := s.server.config
	export := Wire{}.U64(uint64(s.server.size)).U16(1 | config.Flags)
	switch {
	case option == optExportName:
		s.send(export.Bytes(make([]byte, 124)))
		return true
	case config.Antique:
		reply(repUnsupported, nil)
		return false
	case option == optGo:
		reply(repInfo, Wire{}.U16(0).Bytes(export))
	case option == optStructured:
		s.structured = true
	case option == optExtended && config.Extended:
		s.structured, s.extended = true, true
	case option == optSetContext && !config.Mapless && bytes.Contains(data, []byte("base:allocation")):
		reply(repContext, Wire{}.U32(contextID).Bytes([]byte("base:allocation")))
	default:
		reply(repUnsupported, nil)
		return false
	}
	reply(repAck, nil)
	return option == optGo
}

func (s *session) request() *Request {
	magic, lengthSize := uint64(0x25609513), uint64(4)
	if s.extended {
		magic, lengthSize = 0x21e41c71, 8
	}
	got := s.number(4)
	r := &Request{session: s, flags: s.number(2), Command: Command(s.number(2)), Handle: s.number(8),
		Offset: int64(s.number(8)), Length: int64(s.number(lengthSize))}
	if s.err == nil && (got != magic || r.Offset < 0 || r.Length < 0 || r.Offset+r.Length > s.server.size || !r.offered()) {
		s.server.bed.Errorf("the client sent an invalid request: magic %#x, %+v", got, *r)
		s.err = io.ErrUnexpectedEOF
	}
	if s.err == nil && r.Command == Write {
		r.payload = s.take(uint64(r.Length))
	}
	return r
}
