package nbd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
)

func (h *handshake) startTLS() error {
	if h.options.TLS == nil {
		return nil
	}
	refused, err := h.exchange(optStartTLS, nil, 0, nil)
	if err != nil {
		return err
	}
	if refused != nil {
		return rejection("the server does not offer TLS%s; enable it there, or use nbd:// to go unencrypted", refused.detail())
	}
	config := h.options.TLS.Clone()
	if config.GetClientCertificate == nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			h.certificateAsked = true
			if len(config.Certificates) == 0 {
				return &tls.Certificate{}, nil
			}
			return &config.Certificates[0], nil
		}
	}
	conn := tls.Client(h.conn, config)
	h.conn, h.haggling, h.unproven = conn, false, true
	if err := conn.Handshake(); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	h.haggling = true
	return nil
}

// explainTLS names the cause of a failure between STARTTLS and the first
// encrypted reply. TLS 1.3 judges a client's certificate after the client has
// finished its handshake, so the verdict arrives in place of that reply.
func (h *handshake) explainTLS(err error) error {
	if !h.unproven {
		return err
	}
	if rejected, ok := errors.AsType[*RejectedError](err); ok {
		return rejected
	}
	op, ok := errors.AsType[*net.OpError](err)
	alerted := ok && op.Op == "remote error"
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	switch {
	case h.certificateAsked && (alerted || hungUp):
		reason := "the server did not accept the TLS client certificate; it may have expired, or come from a CA that the server does not trust"
		if len(h.options.TLS.Certificates) == 0 {
			reason = "the server requires a TLS client certificate; give tls-certificates=DIR with client-cert.pem and client-key.pem"
		}
		return &RejectedError{reason: reason, Inferred: !alerted}
	case alerted:
		return rejection("the server refused the TLS handshake (%v); if it uses pre-shared keys, Go's TLS lacks them", op.Err)
	case hungUp:
		return fmt.Errorf("the server hung up (one with pre-shared keys does, as Go's TLS lacks them): %w", err)
	case is[tls.RecordHeaderError](err):
		return violation("something other than TLS after STARTTLS")
	}
	return err
}
