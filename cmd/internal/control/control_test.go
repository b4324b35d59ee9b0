package control

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"nbdcpy/cmd/internal/socket"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fakeJob struct {
	rate    atomic.Int64
	stopped chan struct{}
}

func snapshot(id string) *status.Snapshot {
	return status.Take("/j", &journal.State{Job: journal.Job{ID: id}}, nil, nil)
}

func (j *fakeJob) Snapshot() *status.Snapshot { return snapshot("live") }
func (j *fakeJob) SetRate(rate int64)         { j.rate.Store(rate) }
func (j *fakeJob) Share(Sharing)              {}
func (j *fakeJob) Stop()                      { close(j.stopped) }

func serve(t *testing.T, admits func(uint32) bool) (string, *fakeJob, *Server) {
	t.Helper()
	dir, job := t.TempDir(), &fakeJob{stopped: make(chan struct{})}
	server, err := listen(dir, job, admits)
	if err != nil {
		t.Fatal(err)
	}
	return dir, job, server
}

func TestAJobActsAndThenAnswers(t *testing.T) {
	dir, job, server := serve(t, isOwner)
	defer server.Finish(snapshot("last"))
	answer, err := Ask(dir, Request{Form: status.Full, Rate: new(int64(7))})
	if err != nil || !bytes.Contains(answer, []byte(`"job":"live"`)) || job.rate.Load() != 7 {
		t.Errorf("answer %s, %v; rate %d", answer, err, job.rate.Load())
	}
	if answer, err := Ask(dir, Request{Form: status.History}); err != nil || len(answer) != 0 {
		t.Errorf("an empty history is %q, %v", answer, err)
	}
}

func TestAWaitingClientGetsTheLastStatus(t *testing.T) {
	dir, job, server := serve(t, isOwner)
	go func() {
		<-job.stopped
		server.Finish(snapshot("last"))
	}()
	answer, err := Ask(dir, Request{Form: status.Brief, Stop: true, Wait: true})
	if err != nil || !bytes.Contains(answer, []byte(`"job":"last"`)) {
		t.Errorf("answer %s, %v", answer, err)
	}
	if _, err := Ask(dir, Request{Form: status.Brief}); !errors.Is(err, ErrNoAnswer) {
		t.Errorf("after the end: %v", err)
	}
}

func TestAnotherUserCanNeitherAskNorAct(t *testing.T) {
	if isOwner(uint32(os.Geteuid()) + 1) {
		t.Error("another user counts as the owner")
	}
	dir, job, server := serve(t, func(uint32) bool { return false })
	defer server.Finish(snapshot("last"))
	if _, err := Ask(dir, Request{Form: status.Brief, Rate: new(int64(7))}); !errors.Is(err, ErrNoAnswer) || job.rate.Load() != 0 {
		t.Errorf("error %v, rate %d", err, job.rate.Load())
	}
}

func TestABadRequestCostsOnlyItsOwnConnection(t *testing.T) {
	dir, _, server := serve(t, isOwner)
	defer server.Finish(snapshot("last"))
	for _, request := range []string{"nonsense\n", `{"form":"nonsense"}`, string(bytes.Repeat([]byte(" "), maxRequestBytes)) + `{"form":"brief"}`} {
		conn, err := socket.Dial(filepath.Join(dir, journal.ControlSocket))
		if err != nil {
			t.Fatal(err)
		}
		_, _ = io.WriteString(conn, request)
		if answer, _ := io.ReadAll(conn); len(answer) > 0 {
			t.Errorf("%.20q was answered with %s", request, answer)
		}
		conn.Close()
	}
	if _, err := Ask(dir, Request{Form: status.Brief}); err != nil {
		t.Error(err)
	}
}
