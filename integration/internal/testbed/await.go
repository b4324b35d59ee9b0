package testbed

import (
	"encoding/json"
	"io"
	"net"
	"path/filepath"
	"time"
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
