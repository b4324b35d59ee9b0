package nbd

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"syscall"
	"time"
)

// readRequests returns nil when the client says goodbye.
func (c *session) readRequests() error {
	var b [requestSize]byte
	for c.ctx.Err() == nil {
		if _, err := io.ReadFull(c.in, b[:]); err != nil {
			return err
		}
		r := Request{
			Flags: CommandFlags(be.Uint16(b[4:])), Command: Command(be.Uint16(b[6:])), Cookie: be.Uint64(b[8:]),
			Offset: int64(be.Uint64(b[16:])), Length: int64(be.Uint32(b[24:])),
		}
		switch magic := be.Uint32(b[:]); {
		case magic != magicRequest:
			return violation("a request with the magic %#08x", magic)
		case r.Command == CmdDisconnect:
			return nil
		case r.Command == CmdWrite && r.Length > maxPayload:
			return violation("a write of %d bytes", r.Length)
		}
		if err := c.dispatch(r); err != nil {
			return err
		}
	}
	return c.ctx.Err()
}

func (c *session) dispatch(r Request) error {
	code := c.check(r)
	if code == 0 && !c.begin() {
		code = errShutdown
	}
	if r.Command == CmdWrite {
		if code == 0 {
			return c.receiveWrite(r)
		}
		if err := c.receive(nil, int(r.Length)); err != nil {
			return err
		}
	}
	s, err := c.reserve()
	if err != nil {
		return err
	}
	c.spawn(s, func() {
		if code != 0 {
			c.finish(r, code)
			return
		}
		c.execute(r)
		c.end()
	})
	return nil
}

// check returns the error that r gets without reaching the backend, or 0.
func (c *session) check(r Request) uint32 {
	config := &c.server.config
	allowed, changes, beyond := FlagFUA, false, uint32(errInvalid)
	switch r.Command {
	case CmdRead, CmdFlush:
	case CmdWrite:
		changes, beyond = true, errNoSpace
	case CmdWriteZeroes:
		allowed, changes, beyond = allowed|FlagNoHole, true, errNoSpace
	case cmdTrim:
		changes = true
	case CmdBlockStatus:
		allowed |= flagReqOne
	default:
		return errInvalid
	}
	switch {
	case changes && config.ReadOnly:
		return errPermission
	case r.Flags&^allowed != 0:
		return errInvalid
	case r.Command == CmdFlush:
		return 0
	case r.Offset < 0 || r.Offset > config.Size-r.Length:
		return beyond
	case r.Length == 0, r.Command == CmdRead && r.Length > maxPayload, r.Command == CmdBlockStatus && !c.allocation:
		return errInvalid
	}
	return 0
}

func (c *session) execute(r Request) {
	switch backend := c.server.config.Backend; r.Command {
	case CmdRead:
		if c.structured {
			c.readInChunks(r)
		} else {
			c.readWhole(r)
		}
	case CmdBlockStatus:
		c.blockStatus(r)
	case CmdFlush:
		c.finish(r, errorCode(backend.Flush(c.ctx)))
	case cmdTrim:
		c.finishChange(r, errorCode(backend.Trim(c.ctx, r.Offset, r.Length)))
	default:
		c.finishChange(r, errorCode(backend.Zero(c.ctx, r.Offset, r.Length, r.Flags&FlagNoHole != 0)))
	}
}

func (c *session) finishChange(r Request, code uint32) {
	if code == 0 && r.Flags&FlagFUA != 0 {
		code = errorCode(c.server.config.Backend.Flush(c.ctx))
	}
	c.finish(r, code)
}

// receiveWrite hands each piece to the backend as it arrives. The piece that
// ends last sends the reply.
func (c *session) receiveWrite(r Request) error {
	var progress struct {
		stored atomic.Int64
		code   atomic.Uint32
	}
	memory := &c.server.memory
	for next, end := r.Offset, r.Offset+r.Length; next < end; {
		s, err := c.reserve()
		if err != nil {
			return err
		}
		offset := next
		piece := memory.acquire(c.ctx, &c.writes, pieceLength(offset, end-offset, pieceBytes))
		p := piece.cut(offset, end-offset)
		if err := c.receive(p, 0); err != nil {
			memory.release(piece)
			c.vacate(s)
			return err
		}
		length := int64(len(p))
		next += length
		c.spawn(s, func() {
			progress.code.CompareAndSwap(0, errorCode(c.server.config.Backend.WriteAt(c.ctx, p, offset)))
			memory.release(piece)
			if progress.stored.Add(length) == r.Length {
				c.finishChange(r, progress.code.Load())
				c.end()
			}
		})
	}
	return nil
}

// receive reads a write's payload into p, and then discards skip bytes.
func (c *session) receive(p []byte, skip int) error {
	if err := c.ctx.Err(); err != nil {
		return err
	}
	if c.in.Buffered() < len(p)+skip {
		_ = c.raw.SetReadDeadline(time.Now().Add(c.server.config.transferTimeout))
		defer func() { _ = c.raw.SetReadDeadline(time.Time{}) }()
	}
	_, err := io.ReadFull(c.in, p)
	if err == nil {
		_, err = c.in.Discard(skip)
	}
	if err != nil {
		return fmt.Errorf("receive a write's payload: %w", err)
	}
	return nil
}

// errorCode turns a backend's answer into the protocol's. EINVAL and its like
// would blame the client's request, which check has passed.
func errorCode(err error) uint32 {
	if err == nil {
		return 0
	}
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG:
		return errNoSpace
	case syscall.EPERM, syscall.EROFS:
		return errPermission
	case syscall.ESHUTDOWN:
		return errShutdown
	default:
		return errIO
	}
}
