package end

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// maxExamined bounds the connections to a door that have yet to knock.
const maxExamined = 16

var errForeign = errors.New("the socket is a stranger's")

// A door is an abstract socket, which needs no folder and ends with its process.
// Anyone can see its address and connect, even from a container that shares the
// host's network and has the same user. So both ends check the other's user, and
// prove that they know the door's name, of which the address shows only a hash.
type door struct{ kind, name string }

func (d door) hash(purpose string) []byte {
	sum := sha256.Sum256([]byte(purpose + " " + d.kind + " " + d.name))
	return sum[:16]
}

func (d door) address() *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("@nbdcpy/%d/%s/%x", os.Geteuid(), d.kind, d.hash("address"))}
}

func (d door) say(conn *net.UnixConn, purpose string) error {
	_, err := conn.Write(d.hash(purpose))
	return err
}

func (d door) hear(conn *net.UnixConn, purpose string) error {
	want := d.hash(purpose)
	heard := make([]byte, len(want))
	_ = conn.SetReadDeadline(time.Now().Add(takeoverTimeout)) // on a closed socket, the read fails too
	if _, err := io.ReadFull(conn, heard); err != nil {
		return err
	} else if subtle.ConstantTimeCompare(heard, want) != 1 {
		return errForeign
	}
	return conn.SetReadDeadline(time.Time{})
}

func isOwn(conn *net.UnixConn) bool {
	raw, err := conn.SyscallConn()
	var peer *unix.Ucred
	if err != nil || raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }) != nil {
		return false
	}
	return err == nil && int(peer.Uid) == os.Geteuid()
}

// enter returns a connection to the far end behind the door.
func (d door) enter() (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, d.address())
	if err != nil {
		return nil, err
	}
	if !isOwn(conn) {
		err = errForeign
	} else if err = d.say(conn, "knock"); err == nil {
		err = d.hear(conn, "answer")
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// keep calls take, on any goroutine, with each connection that enters by the door.
func (s *server) keep(d door, l *net.UnixListener, take func(*net.UnixConn)) {
	s.closers = append(s.closers, func() { _ = l.Close() })
	examining := make(chan struct{}, maxExamined)
	examine := func(conn *net.UnixConn) {
		known := isOwn(conn) && d.hear(conn, "knock") == nil && d.say(conn, "answer") == nil
		if <-examining; known {
			take(conn)
		} else {
			_ = conn.Close()
		}
	}
	go func() {
		for {
			switch conn, err := l.AcceptUnix(); {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(retryPause) // out of descriptors
			default:
				examining <- struct{}{}
				go examine(conn)
			}
		}
	}()
}
