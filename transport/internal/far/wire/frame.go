// Package wire is the protocol between nbdcpy and its far end: the frames, what
// they carry, and the connection that compresses and checks them. docs/far-protocol.md
// describes it. Each side treats the other's bytes as untrusted.
package wire

import (
	"encoding/binary"
	"io"

	"github.com/zeebo/xxh3"

	"nbdcpy/transport/internal/driver"
)

// Version changes whenever two ends could misunderstand each other.
const Version = 4

// The limits that both ends enforce.
const (
	// MaxPayload bounds a frame's plain payload, and the range of a Read or Sum.
	MaxPayload = 1 << 20
	// MaxAhead bounds the distance from a request's Floor to its ID.
	MaxAhead = 1 << 16
	// MaxWriteBytes bounds the writes that are sent and not answered. The far end
	// can therefore always take the next frame, however its disk is doing.
	MaxWriteBytes = 48 << 20
	// MaxPaths bounds the connections that the near end keeps in use.
	MaxPaths = 32
)

// Type says what a frame is.
type Type uint8

// The types.
const (
	Hello   Type = iota + 1 // the first frame over ssh: a Greeting
	Welcome                 // its answer: Terms
	Request
	Reply  // request ID has succeeded
	Failed // request ID has failed: a Failure
	Lost   // the endpoint that request ID opened is closed: a Failure
	Pulse  // a sign of life: a NearPulse or a FarPulse
	Notice // a line for the user, from the far end
	Call   // asks for an Echo
	Echo   // has the Call's Offset and Length
	types
)

// Verb is what a Request asks for.
type Verb uint8

// The verbs. Most are the transport's ops.
const (
	Open    Verb = iota + 1 // carries an Opening, and is answered with a driver.Info
	Drop                    // closes the endpoint
	Goodbye                 // closes it politely, and ends the far end
	Read
	Write
	Zero
	Flush
	Allocation
	Dirty
	Lock
	Resize
	Stat
	Sum
	Record // carries a tenure
	verbs
)

// Kinds maps the verbs that are ops to their kinds.
var Kinds = map[Verb]driver.Kind{
	Read: driver.Read, Write: driver.Write, Zero: driver.Zero, Flush: driver.Flush, Allocation: driver.Allocation,
	Dirty: driver.Dirty, Lock: driver.Lock, Resize: driver.Resize, Stat: driver.Stat, Sum: driver.Sum, Record: driver.Record,
}

// Flags are those of an op that travel. Any other is about the near end's own connections.
const Flags = driver.FUA | driver.NoHole | driver.GrowOnly | driver.Spent

// Header is the part of a frame that its sender chooses.
type Header struct {
	Type  Type
	Verb  Verb
	Flags driver.Flags
	Unit  uint32 // of a Sum
	// ID numbers the requests of a far end's life from 1. The near end wants
	// nothing more of those below Floor, so they must never be carried out.
	ID, Floor      uint64
	Offset, Length int64
}

// Frame is a header with a payload that has not been checked yet.
type Frame struct {
	Header
	// PlainBytes is the length that the payload claims to have.
	PlainBytes int

	compressed bool
	sum        uint64
	stored     []byte
}

const headerBytes = 60

var order = binary.BigEndian

// Violation returns the error for a peer that has broken the protocol.
func Violation(format string, args ...any) error {
	return driver.Markf(driver.ErrProtocol, "the far protocol was broken: "+format, args...)
}

// seal fills in the header of frame, whose payload follows it and stands for plain.
func seal(frame []byte, h Header, plain []byte) {
	stored := len(frame) - headerBytes
	frame[0], frame[1], frame[2], frame[3] = byte(h.Type), byte(h.Verb), byte(h.Flags), 0
	if stored < len(plain) {
		frame[3] = 1
	}
	order.PutUint32(frame[4:], uint32(stored))
	order.PutUint32(frame[8:], uint32(len(plain)))
	order.PutUint32(frame[12:], h.Unit)
	order.PutUint64(frame[16:], h.ID)
	order.PutUint64(frame[24:], h.Floor)
	order.PutUint64(frame[32:], uint64(h.Offset))
	order.PutUint64(frame[40:], uint64(h.Length))
	order.PutUint64(frame[48:], xxh3.Hash(plain)^h.ID)
	order.PutUint32(frame[56:], uint32(xxh3.Hash(frame[:56])))
}

// WriteFrame sends one frame without compression.
func WriteFrame(w io.Writer, h Header, payload []byte) error {
	frame := append(make([]byte, headerBytes, headerBytes+len(payload)), payload...)
	seal(frame, h, payload)
	_, err := w.Write(frame)
	return err
}

// ReadFrame reads one frame, and not a byte more.
func ReadFrame(r io.Reader) (*Frame, error) {
	var b [headerBytes]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return nil, err
	}
	stored, plain := order.Uint32(b[4:]), order.Uint32(b[8:])
	f := &Frame{PlainBytes: int(plain), compressed: b[3] == 1, sum: order.Uint64(b[48:]), Header: Header{
		Type: Type(b[0]), Verb: Verb(b[1]), Flags: driver.Flags(b[2]), Unit: order.Uint32(b[12:]),
		ID: order.Uint64(b[16:]), Floor: order.Uint64(b[24:]), Offset: int64(order.Uint64(b[32:])), Length: int64(order.Uint64(b[40:])),
	}}
	switch {
	case order.Uint32(b[56:]) != uint32(xxh3.Hash(b[:56])):
		return nil, Violation("a header is garbled; something else may be writing to the login's output")
	case f.Type == 0 || f.Type >= types || f.Verb >= verbs || b[3] > 1 || f.Flags&^Flags != 0:
		return nil, Violation("a frame has an unknown type, verb or flag")
	case plain > MaxPayload || stored > plain || f.compressed != (stored < plain):
		return nil, Violation("a payload of %d bytes claims to stand for %d", stored, plain)
	case f.Offset < 0 || f.Length < 0 || f.Offset+f.Length < 0:
		return nil, Violation("a frame has an impossible range")
	}
	f.stored = Buffer(int(stored))
	if _, err := io.ReadFull(r, f.stored); err != nil {
		f.Discard()
		return nil, err
	}
	return f, nil
}

// Discard frees a payload that is not wanted.
func (f *Frame) Discard() {
	Recycle(f.stored)
	f.stored = nil
}

// Into fills plain with the checked payload, which must be exactly as long, and frees the frame's own.
func (f *Frame) Into(plain []byte) error {
	defer f.Discard()
	switch {
	case f.PlainBytes != len(plain):
		return Violation("a payload has %d bytes in place of %d", f.PlainBytes, len(plain))
	case !f.compressed:
		copy(plain, f.stored)
	default:
		if err := expand(plain, f.stored); err != nil {
			return Violation("a payload does not expand to its %d bytes: %v", len(plain), err)
		}
	}
	return f.check(plain)
}

// Take returns the checked payload in a Buffer, which is the caller's.
func (f *Frame) Take() ([]byte, error) {
	if f.compressed {
		plain := Buffer(f.PlainBytes)
		return plain, f.Into(plain)
	}
	plain := f.stored
	f.stored = nil
	return plain, f.check(plain)
}

func (f *Frame) check(plain []byte) error {
	if xxh3.Hash(plain)^f.ID != f.sum {
		return Violation("a payload does not match its checksum")
	}
	return nil
}
