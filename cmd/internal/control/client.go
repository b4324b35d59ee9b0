package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/socket"
	"nbdcpy/journal"
)

// maxAnswerBytes has room for some thirty million ranges.
const maxAnswerBytes = 1 << 30

// ErrNoAnswer marks a job that is not listening, or left before it had answered.
var ErrNoAnswer = errors.New("the job does not answer")

// Ask sends a request to the job in dir, and returns its whole answer. After a
// request to wait, it also gives the job's process a moment to exit.
func Ask(dir string, request Request) ([]byte, error) {
	conn, err := socket.Dial(filepath.Join(dir, journal.ControlSocket))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	defer func() { _ = conn.Close() }()
	if !request.Wait {
		_ = conn.SetDeadline(time.Now().Add(exchangeTimeout))
	} else if peer, err := socket.Peer(conn); err == nil && int(peer.Pid) != os.Getpid() {
		// This fails for a process in another namespace, whose answer must then do.
		if pidfd, err := unix.PidfdOpen(int(peer.Pid), 0); err == nil {
			defer awaitExit(pidfd)
		}
	}
	if err := json.NewEncoder(conn).Encode(request); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	answer, err := io.ReadAll(io.LimitReader(conn, maxAnswerBytes))
	if err == nil && string(answer) != "\n" && !bytes.HasSuffix(answer, []byte("\n\n")) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	return answer[:len(answer)-1], nil
}

func awaitExit(pidfd int) {
	defer func() { _ = unix.Close(pidfd) }()
	for deadline := time.Now().Add(exchangeTimeout); ; {
		fds := []unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}
		if _, err := unix.Poll(fds, int(max(time.Until(deadline).Milliseconds(), 0))); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}
