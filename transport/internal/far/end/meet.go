package end

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

const (
	// takeoverTimeout is how long an earlier far end has to close its endpoint.
	takeoverTimeout = 15 * time.Second
	retryPause      = 20 * time.Millisecond
)

var errForeign = errors.New("the socket is another user's")

// socketName is an abstract one, which needs no folder and ends with its process.
// Anyone can connect to such a socket, so both ends check the other's user.
func socketName(kind, name string) *net.UnixAddr {
	sum := sha256.Sum256([]byte(name))
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("@nbdcpy/%d/%s/%x", os.Geteuid(), kind, sum[:16])}
}

func isOwn(conn *net.UnixConn) bool {
	raw, err := conn.SyscallConn()
	var peer *unix.Ucred
	if err != nil || raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }) != nil {
		return false
	}
	return err == nil && int(peer.Uid) == os.Geteuid()
}

func dialOwn(name *net.UnixAddr) (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, name)
	if err == nil && !isOwn(conn) {
		_ = conn.Close()
		return nil, errForeign
	}
	return conn, err
}

func (s *server) acceptOwn(l *net.UnixListener, take func(*net.UnixConn)) {
	s.closers = append(s.closers, func() { _ = l.Close() })
	go func() {
		for {
			switch conn, err := l.AcceptUnix(); {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(retryPause) // out of descriptors
			case isOwn(conn):
				take(conn)
			default:
				_ = conn.Close()
			}
		}
	}()
}

// meet takes the job's claims over from any earlier far end, and opens the socket
// through which later logins reach this one.
func (s *server) meet(claims []string, life string) error {
	for _, claim := range claims {
		l, err := takeOver(socketName("job", claim))
		if errors.Is(err, errForeign) {
			continue // the endpoint's own lock still keeps two far ends apart
		} else if err != nil {
			return err
		}
		// To connect is to ask this far end to leave. The answer is the hang-up.
		s.acceptOwn(l, func(conn *net.UnixConn) {
			s.post(func() { s.leave(driver.Drop, 0) })
			go func() {
				<-s.gone
				_ = conn.Close()
			}()
		})
	}
	l, err := net.ListenUnix("unix", socketName("life", life))
	if err != nil {
		return fmt.Errorf("the far end cannot make its socket: %w", driver.Reason(err))
	}
	s.acceptOwn(l, func(conn *net.UnixConn) { s.join(conn) })
	return nil
}

// takeOver returns once whoever held the name has closed its endpoint, so that
// none of its writes can land later.
func takeOver(name *net.UnixAddr) (*net.UnixListener, error) {
	for deadline := time.Now().Add(takeoverTimeout); time.Now().Before(deadline); time.Sleep(retryPause) {
		l, err := net.ListenUnix("unix", name)
		if !errors.Is(err, syscall.EADDRINUSE) {
			return l, err
		}
		conn, err := dialOwn(name)
		if errors.Is(err, errForeign) {
			return nil, err
		} else if err == nil {
			_ = conn.SetDeadline(deadline)
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		}
	}
	return nil, fmt.Errorf("this job's last far end has not let go of the disk within %v", takeoverTimeout)
}
