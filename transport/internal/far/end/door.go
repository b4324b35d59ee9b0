package end

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxExamined bounds the connections to a door that have yet to knock.
	maxExamined = 16
	// strangerTimeout is how long root waits for the answer at another user's door.
	strangerTimeout = 2 * time.Second
	hashBytes       = 16
	rootUID         = 0
)

var errForeign = errors.New("the socket is a stranger's")

// A door is an abstract socket, which needs no folder and ends with its process.
// Anyone can see its address and connect, even from a container that shares the
// host's network and has the same user. So both ends check the other's user, and
// prove that they know the door's name, of which the address shows only a hash.
type door struct{ kind, name string }

// releasedKind is a job's door as version 1 of the protocol has it, whose far end may outlast an upgrade.
const releasedKind = "job of one user"

func (d door) word() string {
	if d.kind == releasedKind {
		return "job"
	}
	return d.kind
}

func (d door) hash(purpose string) []byte {
	sum := sha256.Sum256([]byte(purpose + " " + d.word() + " " + d.name))
	return sum[:hashBytes]
}

func (d door) address() *net.UnixAddr {
	user := ""
	if d.kind == releasedKind {
		user = fmt.Sprint(os.Geteuid(), "/")
	}
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("@nbdcpy/%s%s/%x", user, d.word(), d.hash("address"))}
}

func (d door) say(conn *net.UnixConn, purpose string) error {
	_, err := conn.Write(d.hash(purpose))
	return err
}

func (d door) hear(conn *net.UnixConn, purpose string, patience time.Duration) error {
	want := d.hash(purpose)
	heard := make([]byte, len(want))
	_ = conn.SetReadDeadline(time.Now().Add(patience)) // on a closed socket, the read fails too
	if _, err := io.ReadFull(conn, heard); err != nil {
		return err
	} else if subtle.ConstantTimeCompare(heard, want) != 1 {
		return errForeign
	}
	return conn.SetReadDeadline(time.Time{})
}

// isTrusted reports whether the other end is this process's user, the one who has logged in, or root.
func isTrusted(conn *net.UnixConn, login int) bool {
	raw, err := conn.SyscallConn()
	var peer *unix.Ucred
	if err != nil || raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }) != nil {
		return false
	}
	return err == nil && slices.Contains([]int{os.Geteuid(), login, rootUID}, int(peer.Uid))
}

// enter returns a connection to the far end behind the door. Root may enter anyone's.
func (d door) enter(login int) (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, d.address())
	if err != nil {
		return nil, err
	}
	knock := func(patience time.Duration) error {
		_ = d.say(conn, "knock") // one that has hung up may have answered first
		return d.hear(conn, "answer", patience)
	}
	if isTrusted(conn, login) {
		err = knock(takeoverTimeout)
	} else if os.Geteuid() != rootUID || knock(strangerTimeout) != nil {
		err = errForeign
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// keep has the door attended until the far end closes.
func (s *server) keep(d door, l *net.UnixListener, take func(*net.UnixConn)) {
	s.closers = append(s.closers, func() { _ = l.Close() })
	go d.attend(l, s.login, take)
}

// attend calls take, on any goroutine, with each connection that enters by the door, until l is closed.
func (d door) attend(l *net.UnixListener, login int, take func(*net.UnixConn)) {
	examining := make(chan struct{}, maxExamined)
	examine := func(conn *net.UnixConn) {
		trusted := isTrusted(conn, login)
		if !trusted {
			_, _ = conn.Write(make([]byte, hashBytes)) // a wrong answer, so that it does not wait for us to leave
		}
		known := trusted && d.hear(conn, "knock", takeoverTimeout) == nil && d.say(conn, "answer") == nil
		if <-examining; known {
			take(conn)
		} else {
			_ = conn.Close()
		}
	}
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
}
