package ssh

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

// proxyDepth covers a wrapper around ssh, and that one's ssh to a jump host.
const proxyDepth = 3

// RoundTrip returns the present and the least one of the TCP connection on which the login leaves
// this host. Both are 0 if that is out of sight, as a shared connection is, or before Linux 5.6.
func (s *Session) RoundTrip() (present, least time.Duration) {
	select {
	case <-s.process.exited: // its number may be another's by now
		return 0, 0
	default:
	}
	if info := findTCP(s.process.cmd.Process.Pid, proxyDepth); info != nil {
		return time.Duration(info.Rtt) * time.Microsecond, time.Duration(info.Min_rtt) * time.Microsecond
	}
	return 0, 0
}

// findTCP looks at the sockets of a process of ours, and then at those of its children.
func findTCP(pid, depth int) *unix.TCPInfo {
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return nil
	}
	defer osfile.CloseQuietly(process)
	folder := fmt.Sprintf("/proc/%d/fd/", pid)
	names, _ := os.ReadDir(folder) // it may have ended
	for _, name := range names {
		number, _ := strconv.Atoi(name.Name())
		// Closing a copy of any other descriptor could drop a lock. The standard ones may be inherited.
		if target, _ := os.Readlink(folder + name.Name()); number <= unix.Stderr || !strings.HasPrefix(target, "socket:") {
			continue
		}
		if fd, err := unix.PidfdGetfd(process, number, 0); err == nil {
			info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
			if osfile.CloseQuietly(fd); err == nil && info.Rtt > 0 {
				return info
			}
		}
	}
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", pid)) // not every kernel lists them
	for child := range strings.FieldsSeq(string(children)) {
		if pid, _ := strconv.Atoi(child); depth > 1 {
			if info := findTCP(pid, depth-1); info != nil {
				return info
			}
		}
	}
	return nil
}
