package nbd

// This file lists the known bugs of servers, each with what is done about it.
// The handshake names no server, so they are told apart by what they offer.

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
