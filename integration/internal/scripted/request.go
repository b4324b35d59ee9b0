package scripted

import "syscall"

// Command is a request's type.
type Command uint16

// The commands that a copy may use. TRIM is not among them.
const (
	Read        Command = 0
	Write       Command = 1
	Disconnect  Command = 2
	Flush       Command = 3
	Zero        Command = 6
	BlockStatus Command = 7
)

// Chunk types.
const (
	ChunkNone        = 0
	ChunkData        = 1
	ChunkHole        = 2
	ChunkStatus      = 5
	chunkStatusWide  = 6
	ChunkError       = 1<<15 | 1
	ChunkErrorOffset = 1<<15 | 2
)

// The states of an Extent.
const (
	IsHole = 1
	IsZero = 2
)

const (
	flagFUA = 1
	flagDF  = 4
)

// Extent is one entry of a block-status reply.
type Extent struct {
	Length int64
	State  uint32
}

// Request is one command from the client, with the means to answer it.
type Request struct {
	Command        Command
	Handle         uint64
	Offset, Length int64

	session *session
	flags   uint64
	payload []byte
}

// offered reports whether the server said that it can do this.
func (r *Request) offered() bool {
	can := r.session.server.config.Flags
	switch {
	case r.flags&flagFUA != 0 && can&CanFUA == 0, r.Unfragmented() && (can&CanDF == 0 || r.Command != Read):
		return false
	case r.Command == Flush:
		return can&CanFlush != 0
	case r.Command == Zero:
		return can&CanZero != 0
	case r.Command == BlockStatus:
		return r.session.structured
	}
	return r.Command <= Disconnect
}

// Obey does what a sound server would.
func (r *Request) Obey() {
	server := r.session.server
	// A server that offers no way to flush has nothing to flush.
	through := r.flags&flagFUA != 0 || server.config.Flags&(CanFlush|CanFUA) == 0
	switch r.Command {
	case Read:
		if r.session.structured {
			r.SendData(r.Offset, r.Stored(), true)
		} else {
			r.Send(r.Simple(0).Bytes(r.Stored()))
		}
		return
	case BlockStatus:
		r.SendExtents(Extent{Length: r.Length})
		return
	case Write:
		server.write(r.Offset, r.payload, through)
	case Zero:
		server.write(r.Offset, make([]byte, r.Length), through)
	case Flush:
		server.flush()
	}
	if r.session.extended {
		r.SendChunk(ChunkNone, nil, true)
	} else {
		r.Send(r.Simple(0))
	}
}

// Server is the one that got the request.
func (r *Request) Server() *Server { return r.session.server }

// Unfragmented reports whether the request has the DF flag.
func (r *Request) Unfragmented() bool { return r.flags&flagDF != 0 }

// HangUp closes the request's connection.
func (r *Request) HangUp() { _ = r.session.conn.Close() }

// Stored returns the export's bytes in the request's range.
func (r *Request) Stored() []byte { return r.session.server.read(r.Offset, r.Length) }

// Send sends any bytes.
func (r *Request) Send(message []byte) { r.session.send(message) }

// Simple is the header of a simple reply.
func (r *Request) Simple(errno syscall.Errno) Wire {
	return Wire{}.U32(0x67446698).U32(uint32(errno)).U64(r.Handle)
}

// Header is that of a chunk which claims this length.
func (r *Request) Header(kind uint16, length uint32, last bool) Wire {
	var flags uint16
	if last {
		flags = 1
	}
	if r.session.extended {
		return Wire{}.U32(0x6e8a278c).U16(flags).U16(kind).U64(r.Handle).U64(uint64(r.Offset)).U64(uint64(length))
	}
	return Wire{}.U32(0x668e33ef).U16(flags).U16(kind).U64(r.Handle).U32(length)
}

// SendChunk sends one chunk of a structured reply.
func (r *Request) SendChunk(kind uint16, payload []byte, last bool) {
	r.Send(r.Header(kind, uint32(len(payload)), last).Bytes(payload))
}

// SendData sends part of a read's answer.
func (r *Request) SendData(offset int64, data []byte, last bool) {
	r.SendChunk(ChunkData, Wire{}.U64(uint64(offset)).Bytes(data), last)
}

// SendHole sends part of a read's answer.
func (r *Request) SendHole(offset, length int64, last bool) {
	r.SendChunk(ChunkHole, Wire{}.U64(uint64(offset)).U32(uint32(length)), last)
}

// SendError fails the request with an error chunk.
func (r *Request) SendError(errno syscall.Errno, message string) {
	r.SendChunk(ChunkError, Wire{}.U32(uint32(errno)).U16(uint16(len(message))).Bytes([]byte(message)), true)
}

// SendExtents answers a block-status request.
func (r *Request) SendExtents(extents ...Extent) {
	kind, payload := uint16(ChunkStatus), Wire{}.U32(contextID)
	if r.session.extended {
		kind, payload = chunkStatusWide, payload.U32(uint32(len(extents)))
	}
	for _, e := range extents {
		if r.session.extended {
			payload = payload.U64(uint64(e.Length)).U64(uint64(e.State))
		} else {
			payload = payload.U32(uint32(e.Length)).U32(e.State)
		}
	}
	r.SendChunk(kind, payload, true)
}
