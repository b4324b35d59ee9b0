package nbd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

const (
	maxOptions     = 256
	maxOptionBytes = 16 << 10

	allocationID = 1
)

// negotiation is the server's side of a handshake. It reads without a buffer, so
// that no plain text sent behind STARTTLS can pass for encrypted.
type negotiation struct {
	*session
	config  *ServerConfig
	padded  bool
	option  option
	out     []byte // replies to the current option
	entered bool
}

func (c *session) negotiate() error {
	n := negotiation{session: c, config: &c.server.config}
	_ = c.raw.SetDeadline(time.Now().Add(n.config.handshakeTimeout))
	err := n.haggle()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("no handshake within %v: %w", n.config.handshakeTimeout, os.ErrDeadlineExceeded)
	}
	_ = c.raw.SetDeadline(time.Time{})
	return err
}

func (n *negotiation) haggle() error {
	const known = flagFixedNewstyle | flagNoZeroes
	n.out = be.AppendUint16(be.AppendUint64(be.AppendUint64(nil, magicGreeting), magicOption), known)
	if err := n.flush(); err != nil {
		return err
	}
	var b [4]byte
	if _, err := io.ReadFull(n.conn, b[:]); err != nil {
		return err
	}
	flags := be.Uint32(b[:])
	if flags&^known != 0 {
		return violation("the client flags %#x", flags)
	}
	n.padded = flags&flagNoZeroes == 0
	for range maxOptions {
		data, err := n.readOption()
		if err == nil {
			err = n.answer(data)
		}
		if err == nil {
			err = n.flush()
		}
		if err != nil || n.entered {
			return err
		}
	}
	return violation("more than %d options", maxOptions)
}

func (n *negotiation) readOption() ([]byte, error) {
	var b [optionSize]byte
	if _, err := io.ReadFull(n.conn, b[:]); err != nil {
		return nil, err
	}
	magic, length := be.Uint64(b[:]), be.Uint32(b[12:])
	if magic != magicOption || length > maxOptionBytes {
		return nil, violation("an option of %d bytes with the magic %#x", length, magic)
	}
	n.option = option(be.Uint32(b[8:]))
	data := make([]byte, length)
	_, err := io.ReadFull(n.conn, data)
	return data, err
}

func (n *negotiation) reply(code optionReply, body []byte) {
	n.out = be.AppendUint32(be.AppendUint64(n.out, magicOptionReply), uint32(n.option))
	n.out = be.AppendUint32(be.AppendUint32(n.out, uint32(code)), uint32(len(body)))
	n.out = append(n.out, body...)
}

func (n *negotiation) refuse(code optionReply, why string) { n.reply(code, []byte(why)) }

func (n *negotiation) flush() (err error) {
	if len(n.out) > 0 {
		_, err = n.conn.Write(n.out)
		n.out = n.out[:0]
	}
	return err
}

func (n *negotiation) answer(data []byte) error {
	needsTLS := n.config.TLS != nil && n.conn == n.raw
	switch opt := n.option; {
	case opt == optAbort:
		n.reply(repAck, nil)
		_ = n.flush() // the client need not wait for it
		return io.EOF
	case needsTLS && opt == optExportName:
		return rejection("the client does not use TLS")
	case needsTLS && opt != optStartTLS:
		n.refuse(repTLSRequired, "this server requires TLS")
	case len(data) > 0 && (opt == optStartTLS || opt == optList || opt == optStructuredReply):
		n.refuse(repInvalid, "this option takes no data")
	case opt == optStartTLS && needsTLS:
		return n.startTLS()
	case opt == optStartTLS && n.config.TLS == nil:
		n.refuse(repPolicy, "TLS is not configured")
	case opt == optStartTLS, opt == optStructuredReply && n.structured:
		n.refuse(repInvalid, "already negotiated")
	case opt == optStructuredReply:
		n.structured = true
		n.reply(repAck, nil)
	case opt == optList:
		n.reply(repServer, appendString(nil, n.config.Name))
		n.reply(repAck, nil)
	case opt == optListMetaContext, opt == optSetMetaContext:
		n.metaContexts(data)
	case opt == optInfo, opt == optGo:
		return n.info(data)
	case opt == optExportName:
		return n.exportName(string(data))
	default:
		n.refuse(repUnsupported, "")
	}
	return nil
}

func (n *negotiation) startTLS() error {
	n.reply(repAck, nil)
	if err := n.flush(); err != nil {
		return err
	}
	conn := tls.Server(n.raw, n.config.TLS)
	n.conn = conn
	if err := conn.Handshake(); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	return nil
}

func (n *negotiation) exports(name string) bool { return name == "" || name == n.config.Name }

// appendExport appends the export's size and transmission flags.
func (n *negotiation) appendExport(b []byte) []byte {
	flags := uint16(flagHasFlags | flagFlush | flagMultiConn)
	if n.config.ReadOnly {
		flags |= flagReadOnly
	} else {
		flags |= flagFUA | flagTrim | flagZeroes
	}
	if n.config.Volatile {
		flags &^= flagFlush | flagFUA
	}
	return be.AppendUint16(be.AppendUint64(b, uint64(n.config.Size)), flags)
}

func (n *negotiation) exportName(name string) error {
	if !n.exports(name) {
		return rejection("the client asked for the unknown export %s", quote(name))
	}
	if n.entered = n.server.admit(n.session); !n.entered {
		return errFull
	}
	if n.out = n.appendExport(n.out); n.padded {
		n.out = append(n.out, make([]byte, greetingPadding)...)
	}
	return nil
}

func (n *negotiation) info(data []byte) error {
	name, requests, ok := cutString(data)
	if !ok || len(requests) < 2 || len(requests) != 2+2*int(be.Uint16(requests)) {
		n.refuse(repInvalid, "malformed option")
		return nil
	}
	if !n.exports(name) {
		n.refuse(repUnknown, "")
		return nil
	}
	if n.option == optGo {
		if n.entered = n.server.admit(n.session); !n.entered {
			n.refuse(repPolicy, errFull.Error())
			return errors.Join(errFull, n.flush())
		}
	}
	n.reply(repInfo, n.appendExport(be.AppendUint16(nil, infoExport)))
	sizes := be.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{1, defaultPreferredBlock, maxPayload} {
		sizes = be.AppendUint32(sizes, size)
	}
	n.reply(repInfo, sizes)
	n.reply(repAck, nil)
	return nil
}

func (n *negotiation) metaContexts(data []byte) {
	set := n.option == optSetMetaContext
	if set {
		n.allocation = false
	}
	name, matched, ok := parseContextQuery(data, !set)
	switch {
	case !ok:
		n.refuse(repInvalid, "malformed option")
	case set && !n.structured:
		n.refuse(repInvalid, "structured replies must be negotiated first")
	case !n.exports(name):
		n.refuse(repUnknown, "")
	default:
		id := uint32(0)
		if set {
			id, n.allocation = allocationID, matched
		}
		if matched {
			n.reply(repMetaContext, append(be.AppendUint32(nil, id), allocationContext...))
		}
		n.reply(repAck, nil)
	}
}

// parseContextQuery reports whether the queries select base:allocation.
func parseContextQuery(data []byte, wildcards bool) (export string, matched, ok bool) {
	export, data, ok = cutString(data)
	if !ok || len(data) < 4 {
		return "", false, false
	}
	count, data := be.Uint32(data), data[4:]
	matched = wildcards && count == 0
	for range count {
		var query string
		if query, data, ok = cutString(data); !ok {
			return "", false, false
		}
		matched = matched || query == allocationContext || wildcards && query == "base:"
	}
	return export, matched, len(data) == 0
}
