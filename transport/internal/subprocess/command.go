package subprocess

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// Command is a helper to be started.
type Command struct {
	Argv []string
	Dir  string // empty means this process's
	// Stdin offers it our standard input.
	Stdin bool
	// Feeder is a server that runs for as long as it does, at FeederSocket.
	Feeder *Command
	// Gateway listens there in place of a Feeder.
	Gateway Gateway
}

// FeederSocket is the path by which a command reaches its Feeder.
const FeederSocket = "/proc/self/fd/4"

// packages says where the helpers that people lack come from.
var packages = map[string]string{
	"qemu-nbd": qemuPackage,
	"qemu-img": qemuPackage,
	"nbdkit":   "nbdkit",
	"xz":       "xz-utils (Debian, Ubuntu) or xz (Fedora, RHEL)",
}

const qemuPackage = "qemu-utils (Debian, Ubuntu) or qemu-img (Fedora, RHEL)"

// Find returns the absolute path of a program that is to run in dir.
func Find(name, dir string) (string, error) {
	program := name
	if dir != "" && strings.Contains(program, "/") && !filepath.IsAbs(program) {
		program = dir + "/" + program
	}
	program, err := exec.LookPath(osfile.Program(program))
	if err == nil {
		program, err = osfile.Absolute(program)
	}
	if lookup := (*exec.Error)(nil); errors.As(err, &lookup) {
		err = lookup.Err
	}
	switch from := packages[name]; {
	case err == nil:
		return program, nil
	case errors.Is(err, exec.ErrNotFound) && from != "":
		return "", driver.Markf(driver.ErrRejected, "cannot start %s: %v; install the package %s", name, err, from)
	}
	return "", cannotStart(name, err)
}

// cannotStart does not wrap err: an absent program is not an absent disk.
func cannotStart(name string, err error) error {
	return driver.Markf(driver.ErrRejected, "cannot start %s: %v", driver.Printable(name), driver.Reason(err))
}

var absentModule = regexp.MustCompile(`nbdkit-(\w+)-(plugin|filter)\.so: cannot open shared object`)

// packageAdvice names the package of a part that nbdkit has said it lacks.
func packageAdvice(said string) string {
	if match := absentModule.FindString(said); match != "" {
		name, _, _ := strings.Cut(match, ".so")
		return "; install the package " + name + ", or whichever of nbdkit's has it"
	}
	return ""
}

// stdin returns nil for none. A terminal is kept back: the helper is not in its
// foreground group, so a read would stop it without a word.
func (c *Command) stdin() *os.File {
	if !c.Stdin {
		return nil
	}
	if _, err := unix.IoctlGetTermios(unix.Stdin, unix.TCGETS); !errors.Is(err, unix.ENOTTY) && !errors.Is(err, unix.EINVAL) {
		return nil
	}
	return os.Stdin
}

// xzFilter also matches within a shell's command line.
var xzFilter = regexp.MustCompile(`--filter[= ]+['"]?(\S*nbdkit-)?xz\b`)

// repeatsWork reports whether each connection would fetch and unpack the same data
// for itself. nbdkit's xz filter has a cache for each, and blocks of many requests.
func (c *Command) repeatsWork() bool { return xzFilter.MatchString(strings.Join(c.Argv, " ")) }

// serialFormat matches the ways to name VHDX or VDI to QEMU.
var serialFormat = regexp.MustCompile(`(\s-f\s*|--format[= ]+|driver['"]?\s*[=:]\s*)['"]?(vhdx|vdi)\b`)

// losesOverlappingWrites reports whether writes must not overlap in time. QEMU's driver
// for VHDX answers a write into a new block, and a flush after it, while the write that
// allocated the block has yet to record that, so a crash loses what was flushed. Its
// driver for VDI writes the header with each new block, in no order among them.
func (c *Command) losesOverlappingWrites() bool {
	return serialFormat.MatchString(strings.Join(c.Argv, " "))
}

// secrets returns what must be masked in its output.
func (c *Command) secrets() []string {
	return secretValues(append(append([]string{"["}, c.Argv...), "]"))
}
