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

// cannotRunStatuses are a shell's, and the trampoline's, for a program that is forbidden or absent.
var cannotRunStatuses = []int{126, 127}

// What servers say of a file or an argument that they cannot use, and of troubles that may pass.
var (
	unfitPattern = regexp.MustCompile(`(?i)no such file|permission denied|is a directory|Failed to blk_new_open|` +
		`not in \w+ format|image is corrupt|not an xz file|xz: invalid|inflate: |tar subcommand failed|does not contain MBR|` +
		`(unrecognized|invalid|unknown) (option|parameter)|cannot open shared object`)
	passingPattern = regexp.MustCompile(`(?i)connect|socket|timed? ?out|resolv|network|no route|unreachable|broken pipe|end-of-file|server|` +
		`\b(curl|ssh|nbd|rbd|iscsi|nfs|gluster|vddk)\b|://|\block|temporar|busy|memory|too many|input/output|stale`)
	// absentPattern includes a refusal, since a bare mount point may be closed to all.
	absentPattern = regexp.MustCompile(`(?i)no such file|permission denied|with status 12[67]`)
	// namePattern matches the names of files and programs, whose words mean nothing.
	namePattern = regexp.MustCompile(`qemu-nbd|'[^':]*'|(^|\s)/\S*|[\w-]+\.\w+`)
)

// crashed reports whether a stopped server had failed by itself. An exit status says
// so only of a server of local files: ssh and its like exit when their link breaks.
func (p *subprocess) crashed() bool {
	return !p.fedBadly() && (p.faulted() || len(p.side.Served) > 0 && p.status().ExitStatus() > 0 && p.status().ExitStatus() <= signalStatus)
}

// unfit is crashed for a server that has not got through its handshake. Any of them may
// end so because its own source is away, so that is assumed unless it says otherwise.
func (p *subprocess) unfit() bool {
	said := p.tail.String()
	return !p.fedBadly() && (p.faulted() || slices.Contains(cannotRunStatuses, p.status().ExitStatus()) ||
		p.feeder == nil && p.gateway == nil && unfitPattern.MatchString(said) && !passingPattern.MatchString(namePattern.ReplaceAllString(said, " ")))
}

func (p *subprocess) fedBadly() bool {
	return p.gateway.complaint() != nil || p.feeder != nil && p.feeder.gateway.complaint() != nil
}

func (p *subprocess) faulted() bool {
	status := p.status()
	if status.Signaled() {
		return slices.Contains(faults, status.Signal())
	}
	return slices.Contains(faults, syscall.Signal(status.ExitStatus()-signalStatus))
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

// Misses gives the absence of a file the class that it would have if a server had failed to start for it.
func Misses(side *driver.Side, absence error) error {
	return blameFiles(side, driver.Mark(driver.Markf(driver.ErrRejected, "%v", absence), driver.ErrCrashed))
}

// blameFiles marks a server's failure to start again as final, if that is due to the
// files which it had served. If it misses a file on a host that may have restarted,
// the error is also syscall.ENOMEDIUM, since the volume may be yet to be mounted.
func blameFiles(side *driver.Side, cause error) error {
	// A far end that is new has served nothing, and a server without files has its disk on another host.
	if elsewhere := len(side.Served) == 0 && (side.Far || side.Served != nil); elsewhere && absentPattern.MatchString(cause.Error()) {
		return driver.Mark(cause, syscall.ENOMEDIUM)
	}
	for path, size := range side.Served {
		switch now, err := os.Stat(path); {
		// A command may remove a file of its own as it ends, so it must have missed this one.
		case errors.Is(err, fs.ErrNotExist) && strings.Contains(cause.Error(), driver.Printable(filepath.Base(path))):
			return driver.Markf(driver.ErrUnusable, "%s has been removed: %v", driver.Printable(path), cause)
		case err == nil && now.Size() < size:
			return driver.Markf(driver.ErrUnusable, "%s has been cut from %d bytes to %d: %v", driver.Printable(path), size, now.Size(), cause)
		}
	}
	return cause
}
