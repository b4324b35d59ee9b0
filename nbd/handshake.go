package nbd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"
)

// Options says what a client asks for.
type Options struct {
	Export string
	TLS    *tls.Config // from URI.ClientTLS; if set, TLS is required
	// Allocation asks for base:allocation; Export.CanExtents has the answer.
	Allocation bool
	// Bitmap, if set, names a dirty bitmap that the export must have.
	Bitmap string
	// Writing says that the client means to change the export. An oldstyle
	// server's offer of FLUSH is then tried out before it is believed.
	Writing bool
	// Compact saves the round trip that offers extended headers, for a server
	// that has declined them before.
	Compact bool
}

// Handshake negotiates as a client and returns the connection to go on with,
// which is conn itself unless TLS is in use. It reads nothing past the end of
// the handshake. The caller bounds its time, and closes conn if it fails.
//
// An error is a *ProtocolError, a *RejectedError or a *BitmapError, or else a
// failure that may pass: one of I/O, or syscall.ESHUTDOWN.
func Handshake(conn net.Conn, options Options) (net.Conn, Export, error) {
	if len(options.Export) > maxString || len(bitmapPrefix+options.Bitmap) > maxString {
		return nil, Export{}, rejection("export and bitmap names are limited to %d bytes", maxString)
	}
	h := handshake{conn: conn, options: options}
	h.export = Export{MinBlock: 1, PreferredBlock: defaultPreferredBlock, MaxPayload: maxPayload}
	err := h.run()
	if err == nil {
		h.export.MaxZero = h.export.longestZero()
		return h.conn, h.export, nil
	}
	if h.haggling && (is[*RejectedError](err) || is[*BitmapError](err) || errors.Is(err, syscall.ESHUTDOWN)) {
		h.abort()
	}
	return nil, Export{}, h.explainTLS(err)
}

type handshake struct {
	conn    net.Conn
	options Options
	export  Export

	unsent   []byte    // the client's flags, which travel with the first option
	sentAt   time.Time // of an option that has had no reply yet
	haggling bool      // the server is listening for options
	padded   bool      // the reply to EXPORT_NAME ends in zeroes

	unproven         bool // TLS has begun, and no reply has come through it
	certificateAsked bool
}

// abort leaves as the protocol asks. The outcome is the same if that fails.
func (h *handshake) abort() {
	err := h.send(optAbort, nil)
	if conn, ok := h.conn.(*tls.Conn); ok && err == nil && h.options.TLS != nil {
		_ = conn.CloseWrite()
	}
}

func (h *handshake) run() error {
	start := time.Now()
	var b [8]byte
	if err := h.read(b[:]); err != nil {
		return err
	}
	if be.Uint64(b[:]) != magicGreeting {
		return violation("the greeting %s; this is not an NBD server", quote(string(b[:])))
	}
	if err := h.read(b[:]); err != nil {
		return err
	}
	switch magic := be.Uint64(b[:]); magic {
	case magicOldstyle:
		h.export.RoundTrip = time.Since(start)
		return h.oldstyle()
	case magicOption:
		return h.newstyle()
	default:
		return violation("a greeting with the magic %#x", magic)
	}
}

func (h *handshake) oldstyle() error {
	if err := h.checkOptionless(); err != nil {
		return err
	}
	if h.options.Export != "" {
		return rejection("the server speaks oldstyle NBD, which has no export names; leave %s out", quote(h.options.Export))
	}
	var b [12 + greetingPadding]byte
	if err := h.read(b[:]); err != nil {
		return err
	}
	e := &h.export
	if err := e.describe(be.Uint64(b[:]), be.Uint16(b[10:])); err != nil || !h.options.Writing || e.ReadOnly || !e.CanFlush {
		return err
	}
	return h.tryFlush()
}

// checkOptionless refuses what a server that takes no options cannot give.
func (h *handshake) checkOptionless() error {
	if h.options.TLS != nil {
		return rejection("the server does not offer TLS: its handshake is too old")
	}
	if h.options.Bitmap != "" {
		return &BitmapError{name: h.options.Bitmap}
	}
	return nil
}

// newstyle sends one option at a time, because the protocol forbids pipelining them.
func (h *handshake) newstyle() error {
	var b [2]byte
	if err := h.read(b[:]); err != nil {
		return err
	}
	flags := be.Uint16(b[:]) & (flagFixedNewstyle | flagNoZeroes)
	h.unsent = be.AppendUint32(nil, uint32(flags))
	h.padded = flags&flagNoZeroes == 0
	if flags&flagFixedNewstyle == 0 {
		if err := h.checkOptionless(); err != nil {
			return err
		}
		return h.exportName()
	}
	h.haggling = true
	for _, step := range []func() error{h.startTLS, h.chooseFraming, h.selectContexts} {
		if err := step(); err != nil {
			return err
		}
	}
	return h.enter()
}

func (h *handshake) chooseFraming() (err error) {
	e := &h.export
	if !h.options.Compact {
		e.Extended, err = h.offer(optExtendedHeaders)
		if e.structured = e.Extended; e.Extended || err != nil {
			return err
		}
	}
	e.structured, err = h.offer(optStructuredReply)
	return err
}

// enter chooses the export and ends the handshake.
func (h *handshake) enter() error {
	request := appendString(nil, h.options.Export)
	request = be.AppendUint16(be.AppendUint16(request, 1), infoBlockSize)
	described := false
	refused, err := h.exchange(optGo, request, repInfo, func(b []byte) error {
		if len(b) < 2 {
			return violation("export information without a type")
		}
		switch kind := be.Uint16(b); {
		case kind == infoExport && len(b) == 12:
			described = true
			return h.export.describe(be.Uint64(b[2:]), be.Uint16(b[10:]))
		case kind == infoBlockSize && len(b) == 14:
			return h.export.constrain(int64(be.Uint32(b[2:])), int64(be.Uint32(b[6:])), int64(be.Uint32(b[10:])))
		case kind == infoExport || kind == infoBlockSize:
			return violation("export information of type %d with %d bytes", kind, len(b))
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case refused == nil && !described:
		return violation("an export without a size")
	case refused == nil:
		return nil
	case refused.code == repUnsupported && !h.export.Extended:
		return h.exportName()
	}
	return h.refusedExport(refused)
}

func (h *handshake) exportName() error {
	h.haggling = false
	if err := h.send(optExportName, []byte(h.options.Export)); err != nil {
		return err
	}
	b := make([]byte, 10, 10+greetingPadding)
	if h.padded {
		b = b[:cap(b)]
	}
	if err := h.read(b); errors.Is(err, io.EOF) {
		return fmt.Errorf("%w; it may have no export %s", err, quote(h.options.Export))
	} else if err != nil {
		return err
	}
	return h.export.describe(be.Uint64(b), be.Uint16(b[8:]))
}

func (h *handshake) write(b []byte) error {
	if _, err := h.conn.Write(b); err != nil {
		return fmt.Errorf("NBD handshake: %w", err)
	}
	return nil
}

func (h *handshake) read(b []byte) error {
	_, err := io.ReadFull(h.conn, b)
	switch {
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the server hung up during the handshake (%w)", err)
	case err != nil:
		return fmt.Errorf("NBD handshake: %w", err)
	}
	h.unproven = false
	if !h.sentAt.IsZero() {
		if took := time.Since(h.sentAt); h.export.RoundTrip == 0 || took < h.export.RoundTrip {
			h.export.RoundTrip = took
		}
		h.sentAt = time.Time{}
	}
	return nil
}
