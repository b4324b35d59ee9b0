package subprocess

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"nbdcpy/transport/internal/driver"
)

// faults are the signals that a program brings on itself.
var faults = []syscall.Signal{syscall.SIGABRT, syscall.SIGSEGV, syscall.SIGBUS, syscall.SIGILL, syscall.SIGFPE, syscall.SIGTRAP, syscall.SIGSYS}

// signalStatus plus a signal's number is how a shell passes on the death of its child.
const signalStatus = 128

// What QEMU says as it hangs up on a read that an image's own structure forbids, and of a file that is no image.
var (
	invalidReadPattern = regexp.MustCompile(`Failed to send reply: reading from file failed: Invalid argument`)
	noImagePattern     = regexp.MustCompile(`(?i)image (is )?not in \w+ format|image is corrupt`)
)

// crashed reports whether a stopped server had failed by itself. An exit status says
// so only of a server of local files: ssh and its like exit when their link breaks.
func (p *subprocess) crashed() bool {
	status, local := p.status(), len(p.side.Served) > 0
	switch code := status.ExitStatus(); {
	case p.gateway.complaint() != nil, p.feeder != nil && p.feeder.gateway.complaint() != nil:
		return false
	case status.Signaled() && status.Signal() != syscall.SIGTERM:
		return slices.Contains(faults, status.Signal())
	case code > signalStatus:
		return slices.Contains(faults, syscall.Signal(code-signalStatus))
	default:
		return local && (code > 0 || invalidReadPattern.MatchString(p.tail.String()))
	}
}

// servedFiles returns the value for driver.Side.Served of a server whose disk has this size.
func servedFiles(group int, argv []string, size int64) map[string]int64 {
	command, sizes := strings.Join(argv, " "), map[string]int64{}
	for _, f := range openFiles(group) {
		named := strings.Contains(command, filepath.Base(f.path)) && !systemPattern.MatchString(f.path)
		if len(sizes) < maxDisks && (f.surelyDisk(size) || named && startsAsData(f.link)) {
			sizes[f.path] = f.st.Size
		}
	}
	return sizes
}

func startsAsData(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	return !isCodeOrText(int(file.Fd()))
}

// blameFiles marks a server's failure to start again as final, if that is due to the
// files which it had served. Any other cause may be a source of its own that is away.
func blameFiles(served map[string]int64, cause error) error {
	for path, size := range served {
		switch now, err := os.Stat(path); {
		// A command may remove a file of its own as it ends, so it must have missed this one.
		case errors.Is(err, fs.ErrNotExist) && strings.Contains(cause.Error(), driver.Printable(filepath.Base(path))):
			return driver.Markf(driver.ErrUnusable, "%s has been removed: %v", driver.Printable(path), cause)
		case err == nil && now.Size() < size:
			return driver.Markf(driver.ErrUnusable, "%s has been cut from %d bytes to %d: %v", driver.Printable(path), size, now.Size(), cause)
		}
	}
	if len(served) > 0 && noImagePattern.MatchString(cause.Error()) {
		return driver.Markf(driver.ErrUnusable, "%v", cause)
	}
	return cause
}
