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
	var terms wire.Terms
	conn, err := door{"life", life}.enter()
	if errors.Is(err, os.ErrDeadlineExceeded) { // it is not gone for that
		return refuse(stream, fmt.Errorf("the far end has not answered within %v", takeoverTimeout))
	} else if err == nil {
		defer func() { _ = conn.Close() }()
		terms.Life = life
	}
	if err := wire.WriteFrame(stream, wire.Header{Type: wire.Welcome}, wire.Encode(terms)); err != nil || conn == nil {
		return err
	}
	done := make(chan error, 2)
	pass := func(to io.Writer, from io.Reader) {
		_, err := io.Copy(to, from)
		done <- err
	}
	go pass(conn, stream)
	go pass(stream, conn)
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
