package qmp

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

const patience = time.Minute

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// socketPath is shorter than one in t.TempDir.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "q")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir + "/s"
}

func until(t *testing.T, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain")
		}
	}
}

func TestCommandsThatAreSentSurelyOutliveTheSender(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	qemu := exec.Command("qemu-system-x86_64", "-machine", "none", "-display", "none", "-qmp", "unix:"+path+",server=on,wait=off")
	check(t, qemu.Start())
	t.Cleanup(func() { _, _ = qemu.Process.Kill(), qemu.Wait() })
	ctx, die := context.WithCancel(t.Context())
	defer die()
	var m *Monitor
	until(t, func() bool {
		m, _ = Dial(ctx, path, patience)
		return m != nil
	})
	check(t, qemu.Process.Signal(syscall.SIGSTOP))
	_, err := unix.Wait4(qemu.Process.Pid, nil, unix.WUNTRACED, nil)
	check(t, err)
	done := make(chan []error)
	go func() {
		done <- m.Surely(Command{Name: "stop"}, Command{Name: "nonsense"}, Command{"object-add", Args{"qom-type": "iothread", "id": "proof"}}, Command{Name: "cont"})
	}()
	until(t, func() bool {
		unread := 0
		_ = m.socket.raw.Control(func(fd uintptr) { unread, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
		return unread > 0
	})
	die()
	<-done
	m.Close()
	check(t, qemu.Process.Signal(syscall.SIGCONT))

	m, err = Dial(t.Context(), path, patience)
	check(t, err)
	defer m.Close()
	var status struct{ Running bool }
	check(t, m.Run("object-del", Args{"id": "proof"}))
	if check(t, m.Ask("query-status", nil, &status)); !status.Running {
		t.Fatal("the guest is left paused")
	}
}

// serve has a socket say something to its first client.
func serve(t *testing.T, say func(net.Conn)) string {
	path := socketPath(t)
	l, err := net.Listen("unix", path)
	check(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		if conn, err := l.Accept(); err == nil {
			say(conn)
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	return path
}

func TestWhatIsNoFreeMonitorFailsInItsClass(t *testing.T) {
	t.Parallel()
	endless := func(start, repeated string) func(net.Conn) {
		return func(conn net.Conn) {
			for _, err := io.WriteString(conn, start); err == nil; {
				_, err = io.WriteString(conn, strings.Repeat(repeated, 4096))
			}
		}
	}
	for name, c := range map[string]struct {
		path    string
		timeout time.Duration
		mark    error
		words   string
	}{
		"absent":         {socketPath(t), patience, fs.ErrNotExist, "no QEMU listens"},
		"taken":          {serve(t, func(net.Conn) {}), time.Millisecond, nil, "one client at a time"},
		"for people":     {serve(t, endless("QEMU 7.2 monitor", " ")), patience, driver.ErrProtocol, "does not speak QMP"},
		"endless text":   {serve(t, endless(`{"QMP": "`, "x")), patience, driver.ErrProtocol, "more than"},
		"endless events": {serve(t, endless("", `{"event": "`+strings.Repeat("X", 500)+`"}`)), patience, driver.ErrProtocol, "more than"},
	} {
		_, err := Dial(t.Context(), c.path, c.timeout)
		if err == nil || !strings.Contains(err.Error(), c.words) {
			t.Errorf("%s: got %v", name, err)
		}
		for _, mark := range []error{fs.ErrNotExist, driver.ErrProtocol, driver.ErrUnusable, driver.ErrRejected} {
			if errors.Is(err, mark) != (mark == c.mark) {
				t.Errorf("%s: %v is in the wrong class", name, err)
			}
		}
	}
}
