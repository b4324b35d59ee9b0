// Package nbd speaks the Network Block Device protocol. A client parses a URI,
// runs Handshake, encodes requests with Export.AppendRequest and hands what it
// receives to a Parser, which does no I/O. Server exports a Backend.
package nbd

import "encoding/binary"

var be = binary.BigEndian

const (
	magicGreeting    = 0x4e42444d41474943
	magicOldstyle    = 0x0000420281861253
	magicOption      = 0x49484156454f5054
	magicOptionReply = 0x0003e889045565a9

	magicRequest         = 0x25609513
	magicExtendedRequest = 0x21e41c71
	magicSimpleReply     = 0x67446698
	magicStructuredReply = 0x668e33ef
	magicExtendedReply   = 0x6e8a278c
)

// Sizes of fixed parts, in bytes.
const (
	optionSize          = 16
	optionReplySize     = 20
	requestSize         = 28
	extendedRequestSize = 32
	simpleReplySize     = 16
	structuredReplySize = 20
	extendedReplySize   = 32
	greetingPadding     = 124

	maxString  = 4096
	maxPayload = 32 << 20
)

// Handshake flags, of both peers.
const (
	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1
)

// Transmission flags.
const (
	flagHasFlags  = 1 << 0
	flagReadOnly  = 1 << 1
	flagFlush     = 1 << 2
	flagFUA       = 1 << 3
	flagTrim      = 1 << 5
	flagZeroes    = 1 << 6
	flagDF        = 1 << 7
	flagMultiConn = 1 << 8
	flagFastZero  = 1 << 11
)

type option uint32

const (
	optExportName      option = 1
	optAbort           option = 2
	optList            option = 3
	optStartTLS        option = 5
	optInfo            option = 6
	optGo              option = 7
	optStructuredReply option = 8
	optListMetaContext option = 9
	optSetMetaContext  option = 10
	optExtendedHeaders option = 11
)

type optionReply uint32

const (
	repAck         optionReply = 1
	repServer      optionReply = 2
	repInfo        optionReply = 3
	repMetaContext optionReply = 4

	repError       optionReply = 1 << 31
	repUnsupported             = repError + 1
	repPolicy                  = repError + 2
	repInvalid                 = repError + 3
	repTLSRequired             = repError + 5
	repUnknown                 = repError + 6
	repShutdown                = repError + 7
)

const (
	infoExport    = 0
	infoBlockSize = 3
)

// Chunks of structured and extended replies.
const (
	chunkFlagDone = 1

	chunkNone           = 0
	chunkData           = 1
	chunkHole           = 2
	chunkStatus         = 5
	chunkExtendedStatus = 6
	chunkErrorBit       = 1 << 15
	chunkError          = chunkErrorBit + 1
	chunkErrorOffset    = chunkErrorBit + 2
)

// Metadata contexts and their status bits.
const (
	allocationContext = "base:allocation"
	bitmapPrefix      = "qemu:dirty-bitmap:"

	stateHole  = 1 << 0
	stateZero  = 1 << 1
	stateDirty = 1 << 0
)

// appendString appends s behind its 32-bit length.
func appendString(b []byte, s string) []byte {
	return append(be.AppendUint32(b, uint32(len(s))), s...)
}

// cutString undoes appendString.
func cutString(b []byte) (s string, rest []byte, ok bool) {
	if len(b) < 4 {
		return "", nil, false
	}
	n, b := be.Uint32(b), b[4:]
	if n > maxString || int(n) > len(b) {
		return "", nil, false
	}
	return string(b[:n]), b[n:], true
}
