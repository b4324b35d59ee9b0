// Package control lets commands talk to a running job, over a socket in its
// journal's folder. A client sends one Request as a line of JSON. The answer is
// a status in the form that it asked for, and then an empty line.
package control

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"nbdcpy/cmd/internal/socket"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/timetable"
	"nbdcpy/journal"
)

// The limits on clients.
const (
	maxRequestBytes = 1024 + timetable.MaxBytes
	maxClients      = 128
	exchangeTimeout = 5 * time.Second
)

// Request is what a client wants. The job acts first, and answers last.
type Request struct {
	Form status.Form `json:"form"`
	Rate *int64      `json:"rate,omitempty"`
	Stop bool        `json:"stop,omitempty"`
	// Wait holds the answer back until the job has ended.
	Wait bool `json:"wait,omitempty"`
	Sharing
}

// Sharing changes what the job takes of its link. Nil leaves a part as it is.
type Sharing struct {
	Timetable *timetable.Timetable `json:"bwlimit,omitempty"`
	Yield     *bool                `json:"yield,omitempty"`
}

// Job is what a Server controls. Its methods are called concurrently.
type Job interface {
	Snapshot() *status.Snapshot
	SetRate(bytesPerSecond int64)
	Share(Sharing)
	Stop()
}

// Server answers for one job.
type Server struct {
	job      Job
	admits   func(uid uint32) bool
	listener net.Listener
	slots    chan struct{}
	clients  sync.WaitGroup
	ended    chan struct{}
	final    *status.Snapshot
}

// Listen starts answering in dir, which the caller has acquired.
func Listen(dir string, job Job) (*Server, error) { return listen(dir, job, isOwner) }

// isOwner counts root in, who could read the journal and signal the process anyway.
func isOwner(uid uint32) bool { return int(uid) == os.Geteuid() || uid == 0 }

func listen(dir string, job Job, admits func(uint32) bool) (*Server, error) {
	listener, err := socket.Listen(filepath.Join(dir, journal.ControlSocket))
	if err != nil {
		return nil, err
	}
	s := &Server{job: job, admits: admits, listener: listener, slots: make(chan struct{}, maxClients), ended: make(chan struct{})}
	s.clients.Go(s.accept)
	return s, nil
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, which may pass
			time.Sleep(50 * time.Millisecond)
			continue
		}
		select {
		case s.slots <- struct{}{}:
			s.clients.Go(func() {
				_ = s.answer(conn.(*net.UnixConn)) // the client sees an answer cut short
				_ = conn.Close()
				<-s.slots
			})
		default:
			_ = conn.Close()
		}
	}
}

func (s *Server) answer(conn *net.UnixConn) error {
	if peer, err := socket.Peer(conn); err != nil || !s.admits(peer.Uid) {
		return errors.Join(err, os.ErrPermission)
	}
	var request Request
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if err := json.NewDecoder(io.LimitReader(conn, maxRequestBytes)).Decode(&request); err != nil {
		return err
	}
	if request.Rate != nil {
		s.job.SetRate(max(*request.Rate, 0))
	}
	if request.Sharing != (Sharing{}) {
		s.job.Share(request.Sharing)
	}
	if request.Stop {
		s.job.Stop()
	}
	var snapshot *status.Snapshot
	if !request.Wait {
		snapshot = s.job.Snapshot()
	} else if snapshot = s.await(conn); snapshot == nil {
		return net.ErrClosed
	}
	_ = conn.SetDeadline(time.Now().Add(exchangeTimeout))
	if err := snapshot.Write(conn, request.Form); err != nil {
		return err
	}
	_, err := io.WriteString(conn, "\n")
	return err
}

// await returns the job's last status, or nil if the client leaves first.
func (s *Server) await(conn net.Conn) *status.Snapshot {
	_ = conn.SetDeadline(time.Time{})
	left := make(chan struct{})
	go func() {
		_, _ = io.CopyN(io.Discard, conn, maxRequestBytes)
		close(left)
	}()
	select {
	case <-s.ended:
		return s.final
	case <-left:
		return nil
	}
}

// Unlisten takes no more clients, and removes the socket. It must come before
// the folder is released, when the name may become another process's.
func (s *Server) Unlisten() { _ = s.listener.Close() }

// Finish gives waiting clients the job's last status, and returns once every
// client has its answer.
func (s *Server) Finish(final *status.Snapshot) {
	s.Unlisten()
	s.final = final
	close(s.ended)
	s.clients.Wait()
}
