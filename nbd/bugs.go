package nbd

import (
	"bytes"
	"math/bits"
)

// This file lists the known bugs of servers, each with what is done about it.
// The handshake names no server, so they are told apart by what they offer.
//
// Two are met outside this package:
//   - qemu-nbd 7.2 hangs up on a cluster that it cannot read, unless the read has
//     DF. Package transport/internal/export sets the flag once a connection has
//     died in that way.
//   - nbdkit 1.32 aborts if a connection breaks while several replies wait to be
//     sent on it. Package scheduler/internal/flow gives each large read a
//     connection of its own, and every request where a cut is likely, if the link
//     allows: see docs/troubleshooting.md.

// longestZero is Export.MaxZero.
//
// nbd-server (3.24, and 3.27 by its source) zeroes the first 64 MiB of a longer
// range again and again, and reports success. A proxy such as nbdkit's nbd plugin
// hands the bug on, and adds base:allocation. Neither offers FAST_ZERO. The
// servers that offer both, QEMU and nbdkit with some plugins, take any length.
func (e *Export) longestZero() int64 {
	if e.fastZero && e.CanExtents {
		return e.MaxSpan
	}
	return e.MaxPayload
}

// soundDF reports whether an offer of DF can be believed.
//
// nbd-server from 3.25 offers it and then refuses it with EINVAL. The code behind
// that refusal would announce the data and not send it. It has no base:allocation,
// and QEMU, for whose sake the flag is used, does.
func (e *Export) soundDF() bool { return e.CanExtents }

// errorTextLength returns the length of the message in the current error chunk.
//
// nbd-server from 3.25 sends it in its host's byte order. The other order is taken
// only if the right one does not fit the chunk and the other fills it exactly.
func (p *Parser) errorTextLength(claimed uint16) int {
	room := p.remaining
	if p.kind == chunkErrorOffset {
		room -= 8
	}
	if swapped := bits.ReverseBytes16(claimed); int64(claimed) > room && int64(swapped) == room {
		return int(swapped)
	}
	return int(claimed)
}

// errorText drops the NUL with which nbd-server from 3.25 ends a message.
func errorText(message []byte) []byte { return bytes.TrimSuffix(message, []byte{0}) }

// tryFlush finds out a server that, like nbdkit 1.32 with --oldstyle, refuses
// every optional command that it advertises. With nothing written yet, the
// refusal cannot stand for lost data.
func (h *handshake) tryFlush() error {
	e := &h.export
	if err := h.write(e.AppendRequest(nil, Request{Command: CmdFlush})); err != nil {
		return err
	}
	var b [simpleReplySize]byte
	if err := h.read(b[:]); err != nil {
		return err
	}
	if be.Uint32(b[:]) != magicSimpleReply || be.Uint64(b[8:]) != 0 {
		return violation("%x in reply to a flush", b)
	}
	if code := be.Uint32(b[4:]); code == errInvalid || code == errNotSupported {
		e.CanFlush, e.CanFUA, e.CanZero = false, false, false
	}
	return nil
}
