package qemu

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

// QEMU has one NBD server at most. Ours listens on a socket that we make, in a folder that only we may enter.

const (
	socketName = "nbd"
	// exportPatience is how long one call waits for the requests that are under way to end.
	exportPatience = 4 * time.Second
)

// socketHome leaves room for the rest, in the 107 bytes of a socket's path.
func socketHome() string {
	if home := os.TempDir(); len(home) <= 50 && filepath.IsAbs(home) && utf8.ValidString(home) {
		return home
	}
	return "/tmp"
}

func socketPath(attempt string) string { return filepath.Join(socketHome(), attempt, socketName) }

func (s *session) startServer(pass vm.Pass) error {
	var listener *net.UnixListener
	err := os.Mkdir(filepath.Dir(pass.Socket), 0o700)
	if err == nil {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: pass.Socket})
	}
	if err != nil {
		return driver.Markf(driver.ErrUnusable, "cannot make the socket %s: %v", driver.Text(pass.Socket), driver.Reason(err))
	}
	listener.SetUnlinkOnClose(false)
	name := s.names.pass(pass.Number)
	err = s.Give(listener, "getfd", qmp.Args{"fdname": name}, nil)
	if _ = listener.Close(); err != nil {
		return err
	}
	err = s.Run("nbd-server-start", qmp.Args{"addr": qmp.Args{"type": "fd", "data": qmp.Args{"str": name}}})
	if refusal, is := errors.AsType[*qmp.Refusal](err); is {
		if s.removeSocket(pass.Socket); strings.Contains(refusal.Reason, "already running") {
			return driver.Markf(driver.ErrBusy, "QEMU is running somebody else's NBD server, and can have only one")
		}
	}
	return err
}

func (s *session) addExport(name, node string, bitmaps []string) error {
	return s.Run("block-export-add", qmp.Args{"type": "nbd", "id": name, "name": name, "node-name": node, "writable": false, "bitmaps": bitmaps})
}

// export is QAPI's BlockExportInfo.
type export struct {
	ID, Type string
	Leaving  bool `json:"shutting-down"`
}

func (s *session) exports() (all []export, err error) {
	err = s.Ask("query-block-exports", nil, &all)
	return all, err
}

// stopServer ends a pass's exports and its server. It leaves anybody else's alone.
func (s *session) stopServer(pass vm.Pass) error {
	// A socket that QEMU has been given and has not used would take connections too.
	if err := s.Run("closefd", qmp.Args{"fdname": s.names.pass(pass.Number)}); err != nil && !qmp.IsRefusal(err) {
		return err
	}
	ours, foreign, err := s.dropExports(pass.Number)
	if err == nil && !ours {
		ours, err = s.isServed(pass.Socket)
	}
	if err != nil || !ours {
		return err
	}
	if foreign != "" {
		return driver.Markf(driver.ErrBusy, "somebody else has put the export %s on nbdcpy's NBD server, which therefore cannot be stopped", driver.Text(foreign))
	}
	return s.Run("nbd-server-stop", nil)
}

// dropExports returns once a pass's exports are gone. It says if there were any, and names one of anybody else's.
// The waiting is done here: in nbd-server-stop, all of QEMU would wait for a client that has stopped reading.
func (s *session) dropExports(number int64) (had bool, foreign string, err error) {
	for waited, pause := time.Duration(0), time.Millisecond; waited < exportPatience; pause *= 2 {
		all, err := s.exports()
		if err != nil {
			return false, "", err
		}
		left := false
		for _, e := range all {
			ours := s.names.among(e.ID, only(number))
			if left = left || ours; ours && !e.Leaving {
				if err := s.Run("block-export-del", qmp.Args{"id": e.ID, "mode": "hard"}); err != nil {
					return false, "", err
				}
			} else if !ours && e.Type == "nbd" {
				foreign = e.ID
			}
		}
		if !left {
			return had, foreign, nil
		}
		time.Sleep(pause)
		had, waited = true, waited+pause
	}
	return false, "", fmt.Errorf("a reader of pass %d has stalled, and QEMU keeps the export until that process goes on or ends", number)
}

// removeSockets also finds those of a QEMU that has ended.
func (m *Machine) removeSockets(chosen passes) {
	folders, _ := os.ReadDir(socketHome())
	for _, folder := range folders {
		if m.names.among(folder.Name(), chosen) {
			m.removeSocket(socketPath(folder.Name()))
		}
	}
}

// removeSocket does what it can: what stays does no harm. The path may come from QEMU.
func (m *Machine) removeSocket(path string) {
	if folder := filepath.Dir(path); m.isOwnSocket(path) {
		_ = os.Remove(path)
		_ = os.Remove(folder)
	}
}

// isOwnSocket reports whether a path is that of a socket of the job's, in a folder that is this user's.
func (m *Machine) isOwnSocket(path string) bool {
	folder, err := os.Lstat(filepath.Dir(path))
	return err == nil && folder.IsDir() && int(folder.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() &&
		m.names.among(folder.Name(), everyPass) && filepath.Base(path) == socketName
}
