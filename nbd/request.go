package nbd

// Command says what a Request does.
type Command uint16

// The commands.
const (
	CmdRead        Command = 0
	CmdWrite       Command = 1
	CmdDisconnect  Command = 2 // has no reply
	CmdFlush       Command = 3
	CmdWriteZeroes Command = 6
	CmdBlockStatus Command = 7

	cmdTrim Command = 4
)

// CommandFlags modify a Request.
type CommandFlags uint16

// The command flags.
const (
	FlagFUA    CommandFlags = 1 << 0
	FlagNoHole CommandFlags = 1 << 1
	FlagDF     CommandFlags = 1 << 2 // a read's data comes in one chunk; needs Export.CanDF

	flagReqOne        CommandFlags = 1 << 3
	flagPayloadLength CommandFlags = 1 << 5
)

// MaxRequestSize is the size of the longest request header.
const MaxRequestSize = extendedRequestSize

// Request is the header of one command.
type Request struct {
	Command Command
	Flags   CommandFlags
	Cookie  uint64
	Offset  int64
	Length  int64
}

// RequestSize is the number of bytes that AppendRequest appends.
func (e *Export) RequestSize() int {
	if e.Extended {
		return extendedRequestSize
	}
	return requestSize
}

// AppendRequest appends r in the form that this connection negotiated. The
// caller keeps r.Length within MaxSpan, and sends a write's payload next.
func (e *Export) AppendRequest(dst []byte, r Request) []byte {
	magic := uint32(magicRequest)
	if e.Extended {
		magic = magicExtendedRequest
		if r.Command == CmdWrite {
			r.Flags |= flagPayloadLength
		}
	}
	dst = be.AppendUint32(dst, magic)
	dst = be.AppendUint16(dst, uint16(r.Flags))
	dst = be.AppendUint16(dst, uint16(r.Command))
	dst = be.AppendUint64(dst, r.Cookie)
	dst = be.AppendUint64(dst, uint64(r.Offset))
	if e.Extended {
		return be.AppendUint64(dst, uint64(r.Length))
	}
	if r.Length>>32 != 0 {
		panic("nbd: request too long for a compact header")
	}
	return be.AppendUint32(dst, uint32(r.Length))
}
