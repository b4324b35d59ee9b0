// Package vm tests the copying and moving of a running VM, with a real QEMU.
package vm

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

const (
	KiB = testbed.KiB
	MiB = testbed.MiB

	diskBytes = 16 * MiB
	// slow leaves a pass over a disk more than 7 s of work.
	slow = "--rate=1M"
)

func TestMain(m *testing.M) { testbed.Main(m) }

// machine is a VM with the raw disks boot and data.
type machine struct {
	*testbed.Bed
	qemu  *testbed.QEMU
	disks map[string]string
	// to is the destination, with {disk}.
	to string
}

func newMachine(t *testing.T, guest testbed.Guest) *machine {
	b := testbed.Parallel(t)
	m := &machine{Bed: b, to: filepath.Join(b.Dir, "new-{disk}.img")}
	m.disks = map[string]string{"boot": b.Bootable(b.Dense(diskBytes), guest), "data": b.Dense(diskBytes)}
	b.Poke(m.disks["data"], 0, make([]byte, KiB))
	m.qemu = b.QEMU(testbed.Drive("boot", "raw", m.disks["boot"]), testbed.Drive("data", "raw", m.disks["data"]))
	if guest != testbed.Deaf {
		m.qemu.AwaitWrites()
	}
	return m
}

func (m *machine) copyOf(disk string) string { return strings.ReplaceAll(m.to, "{disk}", disk) }

func (m *machine) copy(code int, flags ...string) *testbed.Process {
	m.Helper()
	return m.Run(code, "run", append(flags, m.qemu.URI, m.to)...)
}

// midway returns a slow command that has confirmed a part of the first disk.
func (m *machine) midway() *testbed.Process {
	m.Helper()
	p := m.Start("run", slow, "-C1", m.qemu.URI, m.to)
	m.AwaitConfirmed(p, MiB)
	return p
}

// partlyWritten is not deceived by the totals of a first pass, which the next shows for a moment.
func partlyWritten(s testbed.Status) bool { return MiB <= s.WrittenBytes && s.WrittenBytes < diskBytes }

// write fills a range of a drive with one byte, as the guest would.
func (m *machine) write(drive string, fill byte, offset, length int64) {
	m.Helper()
	m.qemu.Do("human-monitor-command", testbed.Args{"command-line": fmt.Sprintf(`qemu-io %s "write -q -P %d %d %d"`, drive, fill, offset, length)})
	if got := m.Peek(m.disks[drive], offset+length-1, 1); got[0] != fill {
		m.Fatalf("the write has failed: %s", m.qemu.Output())
	}
}

func (m *machine) same() {
	m.Helper()
	for name, disk := range m.disks {
		m.Same(disk, m.copyOf(name))
	}
}

// oneInstant returns the count of the copies. The guest writes each number to boot, and then to data.
func (m *machine) oneInstant() int64 {
	m.Helper()
	boot, data := m.Count(m.copyOf("boot")), m.Count(m.copyOf("data"))
	if boot == 0 || boot != data && boot != data+1 {
		m.Fatalf("the copies have the counts %d and %d", boot, data)
	}
	for name, disk := range m.disks {
		m.SameIn(disk, m.copyOf(name), [2]int64{KiB, diskBytes - KiB})
	}
	return boot
}

func (m *machine) moved() {
	m.Helper()
	if state := m.qemu.State(); state != "shutdown" {
		m.Fatalf("the guest is in the state %s", state)
	}
	m.same()
	m.clean()
}

func (m *machine) clean() {
	m.Helper()
	for left := range strings.Lines(m.qemu.Leftovers()) {
		// QEMU closes no descriptor that it was given while its guest is off.
		if !strings.HasPrefix(left, "query-fdsets") || m.qemu.State() == "running" {
			m.Errorf("QEMU is left with %s", left)
		}
	}
}

func (m *machine) noInstant() {
	m.Helper()
	if exports := m.qemu.Do("query-block-exports", nil); exports != "[]" {
		m.Errorf("QEMU is left with the exports %s", exports)
	}
}

type groupStatus struct {
	testbed.Status
	Name  string
	Disks []groupStatus
	VM    struct {
		Final           string
		DowntimeSeconds float64 `json:"downtime_seconds"`
	}
}

func (m *machine) status() groupStatus {
	m.Helper()
	return testbed.DecodeLines[groupStatus](m.Bed, m.Run(testbed.OK, "status", "--json").Stdout())[0]
}
