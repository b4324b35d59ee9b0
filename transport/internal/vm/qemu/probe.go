package qemu

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"syscall"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
)

// errUnserved says that nothing listens at a pass's socket.
var errUnserved = errors.New("its socket is gone")

// visit connects to a pass's server, and leaves only after the server has: older QEMUs crash if they are stopped
// during a handshake.
func (s *session) visit(socket string, use func(net.Conn) error) error {
	if !s.isOwnSocket(socket) {
		return errUnserved
	}
	conn, err := new(net.Dialer).DialContext(s.ctx, "unix", socket)
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED) {
		return errUnserved
	} else if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(s.ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(s.timeout)) // if it is closed, what follows says so
	err = use(conn)
	_ = conn.(*net.UnixConn).CloseWrite()
	_, _ = io.Copy(io.Discard, conn)
	return err
}

func (s *session) isServed(socket string) (bool, error) {
	err := s.visit(socket, func(conn net.Conn) error {
		_, _, _ = nbd.Handshake(conn, nbd.Options{}) // there is no such export
		return nil
	})
	if errors.Is(err, errUnserved) {
		return false, nil
	}
	return err == nil, err
}

func canaryOf(e vm.Export) string { return e.Export + "-canary" }

// probe visits a disk's export, or reads from its canary. That is the only way to learn that QEMU has given an instant up.
func (s *session) probe(pass vm.Pass, e vm.Export) error {
	name := canaryOf(e)
	if pass.Live {
		name = e.Export
	}
	err := s.visit(pass.Socket, func(conn net.Conn) error {
		_, export, err := nbd.Handshake(conn, nbd.Options{Export: name})
		if err == nil && !pass.Live && export.Size >= export.MinBlock {
			err = readAnywhere(conn, export)
		}
		if err == nil {
			_, _ = conn.Write(export.AppendRequest(nil, nbd.Request{Command: nbd.CmdDisconnect})) // only polite
		}
		return err
	})
	_, rejected := errors.AsType[*nbd.RejectedError](err)
	switch {
	case errors.Is(err, errUnserved), rejected:
		return lost(pass.Number, "its socket or an export is gone")
	case errors.Is(err, syscall.EINVAL):
		return lost(pass.Number, "QEMU has given up the instant of %s, because its scratch file was full or had failed; --scratch chooses another folder", e.Name)
	case err != nil:
		return errors.New("cannot try the export of " + e.Name + ": " + driver.Text(err.Error()))
	}
	return nil
}

// readAnywhere reports only EINVAL, which is how NBD carries the canary's error: any other is the disk's. With
// DF, QEMU answers a failed read, and does not hang up. The place is random so as not to overlap an earlier read that hangs.
func readAnywhere(conn net.Conn, export nbd.Export) error {
	read := nbd.Request{Command: nbd.CmdRead, Cookie: 1, Offset: rand.Int64N(export.Size/export.MinBlock) * export.MinBlock, Length: export.MinBlock}
	if export.CanDF {
		read.Flags = nbd.FlagDF
	}
	if _, err := conn.Write(export.AppendRequest(nil, read)); err != nil {
		return err
	}
	parser, received := nbd.NewParser(export, 1), make([]byte, 4096)
	parser.Expect(nbd.Pending{Request: read, Buf: make([]byte, read.Length)})
	for {
		n, err := conn.Read(received)
		for data := received[:n]; len(data) > 0; {
			used, reply, err := parser.Feed(data)
			switch data = data[used:]; {
			case err != nil:
				return err
			case reply != nil && errors.Is(reply.Err, syscall.EINVAL):
				return reply.Err
			case reply != nil:
				return nil
			}
		}
		if err != nil {
			return err
		}
	}
}
