package testbed

import (
	"encoding/json"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"golang.org/x/sys/unix"
)

// maxSocketPathBytes is the room in a Unix socket's address.
const maxSocketPathBytes = 107

// Await polls the status of the job that p runs until a condition holds, and
// returns that status. The job need not exist yet.
//
// Where it can, it asks the job's control socket as status would, because a
// process under the race detector costs as much to start as a small copy.
func (b *Bed) Await(p *Process, what string, condition func(Status) bool) (status Status) {
	b.Helper()
	socket := filepath.Join(b.Journal, "control.sock")
	direct := b.Journal != "" && len(socket) <= maxSocketPathBytes
	p.Until(what, func() bool {
		b.Helper()
		var found bool
		if direct && p.Running() {
			status, found = askJob(socket)
		} else {
			status, found = b.TryStatus()
		}
		return found && condition(status)
	})
	return status
}

// AwaitConfirmed waits until the job that p runs has confirmed this many bytes.
func (b *Bed) AwaitConfirmed(p *Process, bytes int64) Status {
	b.Helper()
	return b.Await(p, "bytes to be confirmed", func(s Status) bool { return s.ConfirmedBytes >= bytes })
}

// AwaitSaying runs a verb, such as status or log, until what it prints matches a pattern.
func (b *Bed) AwaitSaying(p *Process, verb, pattern string) {
	b.Helper()
	wanted := regexp.MustCompile(pattern)
	p.Until(verb+" to say "+pattern, func() bool { return wanted.MatchString(b.Run(OK, verb).Stdout()) })
}

// AwaitUnlocked waits until QEMU has let go of an image. A killed nbdcpy's qemu-nbd
// dies a moment after it, and later still if it is in the middle of a sync.
func (b *Bed) AwaitUnlocked(image string) {
	b.Helper()
	file := b.open(image, os.O_RDONLY)
	defer b.close(file)
	b.Until("the locks on "+image+" to go", func() bool {
		lock := unix.Flock_t{Type: unix.F_WRLCK}
		b.Must(unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock))
		return lock.Type == unix.F_UNLCK
	})
}

// askJob gets no answer from a job that is still starting, or is ending.
func askJob(socket string) (status Status, answered bool) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return status, false
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(Patience))
	if _, err := io.WriteString(conn, `{"form":"full-map"}`+"\n"); err != nil {
		return status, false
	}
	answer, err := io.ReadAll(conn)
	answered = err == nil && json.Unmarshal(answer, &status) == nil
	return status, answered
}
