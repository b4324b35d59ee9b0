package qmp

import (
	"cmp"
	"io"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

const maxAnswerBytes = 8 << 20

// socket never blocks in a system call. It cannot count on O_NONBLOCK for that, which QEMU
// clears on every descriptor that it is given, and Surely gives it this one.
type socket struct {
	conn *net.UnixConn
	raw  syscall.RawConn
	// allowance is what may still be read, before reads fail with EMSGSIZE.
	allowance int
}

func newSocket(conn *net.UnixConn) *socket {
	raw, _ := conn.SyscallConn() // it fails only for a nil one
	return &socket{conn: conn, raw: raw}
}

func (s *socket) peer() (pid int) {
	_ = s.raw.Control(func(fd uintptr) {
		if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid = int(peer.Pid)
		}
	})
	return pid
}

func (s *socket) Read(b []byte) (n int, err error) {
	if s.allowance == 0 {
		return 0, unix.EMSGSIZE
	}
	waited := s.raw.Read(func(fd uintptr) bool {
		n, _, err = unix.Recvfrom(int(fd), b[:min(len(b), s.allowance)], unix.MSG_DONTWAIT)
		return err != unix.EAGAIN
	})
	if err = cmp.Or(waited, err); err != nil {
		return 0, err
	} else if n == 0 {
		return 0, io.EOF
	}
	s.allowance -= n
	return n, nil
}

// send sends text in one message, with the file's descriptor if there is one. QEMU has
// answered all earlier ones, so there is room for it.
func (s *socket) send(text []byte, file syscall.Conn) (err error) {
	if file == nil {
		return s.sendWith(text, nil)
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = s.sendWith(text, unix.UnixRights(int(fd))) })
	return cmp.Or(closed, err)
}

func (s *socket) sendWith(text, rights []byte) error {
	for len(text) > 0 {
		var n int
		var err error
		waited := s.raw.Write(func(fd uintptr) bool {
			n, err = unix.SendmsgN(int(fd), text, rights, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
			return err != unix.EAGAIN
		})
		if err = cmp.Or(waited, err); err != nil {
			return err
		}
		text, rights = text[n:], nil
	}
	return nil
}
