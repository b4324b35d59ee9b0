package ssh

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/zeebo/xxh3"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// self is this very program, even if its file has been replaced.
const self = "/proc/self/exe"

// drainTimeout is the time for the last few MiB of it, which ssh has taken and not delivered.
const drainTimeout = 5 * time.Minute

// machines has what uname calls Go's architectures, where that differs.
var machines = map[string][]string{
	"amd64": {"x86_64"}, "arm64": {"aarch64"}, "386": {"i386", "i486", "i586", "i686", "x86_64"},
	"arm": {"armv7l", "armv8l"}, "loong64": {"loongarch64"},
}

// headBytes of a program hold Go's build ID and the sizes of all its parts.
const headBytes = 64 << 10

// buildName tells this program from other builds in a far host's cache. It is
// needed for every login, so it is quick. The script checks the version in any case.
var buildName = sync.OnceValue(func() string {
	head := make([]byte, headBytes)
	if file, err := os.Open(self); err == nil { // or else install fails too, and says so
		_, _ = io.ReadFull(file, head)
		closeAll(file)
	}
	return fmt.Sprintf("%x", xxh3.Hash128(head).Bytes())
})

// needsLibC reports whether this program was built with cgo, as go install does where it finds a C compiler.
func needsLibC() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "CGO_ENABLED", Value: "1"})
}

// mayInstall is asked when the far host has no nbdcpy. machine is what uname says there.
func (c *Client) mayInstall(machine string, m manner) error {
	system, architecture, _ := strings.Cut(machine, " ")
	lacks := fmt.Sprintf("%s has no nbdcpy with version %d of the far protocol", c.Host, wire.Version)
	switch {
	case !c.Install || m == spare:
		return driver.Markf(driver.ErrRejected, "%s, and ours may not be sent: install it there, or name it with --remote-program", lacks)
	case system != "Linux" || architecture != runtime.GOARCH && !slices.Contains(machines[runtime.GOARCH], architecture):
		return driver.Markf(driver.ErrRejected, "%s, and ours is for Linux on %s while that machine is %s: install nbdcpy there, or name it with --remote-program",
			lacks, runtime.GOARCH, machine)
	}
	return nil
}

// install sends this program to the script, whose next line says what came of it.
func (c *Client) install(p *process) error {
	sum, size := sha256.New(), int64(0)
	file, err := os.Open(self)
	if err == nil {
		defer closeAll(file)
		size, err = io.Copy(sum, file)
	}
	if err != nil {
		return driver.Markf(driver.ErrRejected, "cannot read our own program, to send it to %s: %v", c.Host, driver.Reason(err))
	}
	c.notice("sending nbdcpy (%s) to %s, which has none that fits; it is kept in the cache folder there", humanize.IBytes(uint64(size)), c.Host)
	w, patience := patientWriter{p.in, c.timeout()}, drainTimeout
	if _, err = fmt.Fprintf(w, "%d %x\n", size, sum.Sum(nil)); err == nil {
		_, err = io.Copy(c.Pacer.Limited(w, p.exited), io.NewSectionReader(file, 0, size))
	}
	if err != nil { // the script has given up, or the link has
		patience = lastWordsGrace
	}
	return p.out.SetReadDeadline(time.Now().Add(patience))
}

// patientWriter bounds each silence of a transfer, and not its length.
type patientWriter struct {
	file    *os.File
	timeout time.Duration
}

func (w patientWriter) Write(b []byte) (int, error) {
	_ = w.file.SetWriteDeadline(time.Now().Add(w.timeout)) // on a closed pipe, the write fails too
	return w.file.Write(b)
}
