package end

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/far/wire"
)

// relay passes a login on to the far end that has this life.
func relay(stream io.ReadWriter, life string) error {
	switch conn, err := (door{"life", life}).enter(os.Geteuid()); {
	case errors.Is(err, os.ErrDeadlineExceeded): // it is not gone for that
		return refuse(stream, fmt.Errorf("the far end has not answered within %v", takeoverTimeout))
	case err != nil:
		return wire.WriteFrame(stream, wire.Header{Type: wire.Welcome}, wire.Encode(wire.Terms{}))
	default:
		return pass(stream, conn, wire.Terms{Life: life})
	}
}

// pass welcomes a login, and carries its bytes to and from a far end.
func pass(stream io.ReadWriter, conn *net.UnixConn, terms wire.Terms) error {
	defer func() { _ = conn.Close() }()
	if err := wire.WriteFrame(stream, wire.Header{Type: wire.Welcome}, wire.Encode(terms)); err != nil {
		return err
	}
	done := make(chan error, 2)
	carry := func(to io.Writer, from io.Reader) {
		_, err := io.Copy(to, from)
		done <- err
	}
	go carry(conn, stream)
	go carry(stream, conn)
	// On a login whose link is dead both may wait for ever, and miss that the far end has left.
	for left := false; !left; {
		left = hasHungUp(conn)
		select {
		case err := <-done:
			return err
		case <-time.After(partingGrace):
		}
	}
	return nil
}

func hasHungUp(conn *net.UnixConn) (hungUp bool) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
			hungUp = n > 0
		})
	}
	return hungUp
}

// refuse answers a greeting with an error, and returns that.
func refuse(stream io.Writer, err error) error {
	return errors.Join(err, wire.WriteFrame(stream, wire.Header{Type: wire.Failed}, wire.EncodeError(err)))
}
