// Package remote tests disks on another host, behind a real sshd, and the export verb.
package remote

import (
	"bytes"
	"fmt"
	"os"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

const (
	KiB = testbed.KiB
	MiB = testbed.MiB
)

func TestMain(m *testing.M) { testbed.Main(m) }

// farHost starts an sshd on loopback, which nbdcpy reaches as "far".
func farHost(b *testbed.Bed, options ...string) *testbed.SSHD {
	b.Helper()
	s := b.SSHD("127.0.0.1", options...)
	b.Setenv("NBDCPY_SSH", s.Client())
	return s
}

// newJob has the next run start one.
func newJob(b *testbed.Bed) { b.Journal = b.Path(".job") }

func awaitNoFarEnd(b *testbed.Bed, s *testbed.SSHD) {
	b.Helper()
	b.Until("the far end to leave", func() bool {
		idle := s.Idle()
		if !idle {
			time.Sleep(100 * time.Millisecond) // each look reads all of /proc
		}
		return idle
	})
}

// text returns an image without zeroes that shrinks to about a quarter.
func text(b *testbed.Bed, size int64) string {
	var data []byte
	for int64(len(data)) < size {
		data = append(data, bytes.Repeat(b.Noise(KiB), 4)...)
	}
	path := b.Path(".img")
	b.Must(os.WriteFile(path, data[:size], 0o600))
	return path
}

// wireBytes is what a process that ran with --json has exchanged with its far ends.
func wireBytes(b *testbed.Bed, p *testbed.Process) int64 {
	b.Helper()
	type side struct {
		WireBytes int64 `json:"wire_bytes"`
	}
	lines := testbed.DecodeLines[struct{ Source, Destination side }](b, p.Stdout())
	last := lines[len(lines)-1]
	total := last.Source.WireBytes + last.Destination.WireBytes
	if total == 0 {
		b.Fatalf("no bytes on the wire in %s", p.Stdout())
	}
	return total
}

func awaitCopying(b *testbed.Bed, p *testbed.Process) {
	b.Helper()
	b.Await(p, "the copy to begin", func(s testbed.Status) bool { return s.ReadBytes > 0 })
}

// slowly starts a copy that takes a quarter of an hour for each MiB, unless it is throttled to 0.
func slowly(b *testbed.Bed, args ...string) *testbed.Process {
	b.Helper()
	p := b.Start("run", append([]string{"--rate", "1K"}, args...)...)
	awaitCopying(b, p)
	return p
}

// listeners returns where a process takes TCP connections, which must be on 127.0.0.1.
func listeners(b *testbed.Bed, pid int) (addresses []string) {
	b.Helper()
	for _, address := range append(testbed.Listening(pid, "tcp"), testbed.Listening(pid, "tcp6")...) {
		var port int
		if _, err := fmt.Sscanf(address, "0100007F:%X", &port); err != nil {
			b.Fatalf("process %d listens on %s", pid, address)
		}
		addresses = append(addresses, fmt.Sprint("127.0.0.1:", port))
	}
	return addresses
}
