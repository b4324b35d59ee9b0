package faults

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// storeFile returns the newest of the journal's files that match.
func storeFile(b *testbed.Bed, pattern string) string {
	b.Helper()
	paths, err := filepath.Glob(filepath.Join(b.Journal, "*", pattern))
	if err != nil || len(paths) == 0 {
		b.Fatalf("the journal has no %s (%v)", pattern, err)
	}
	return paths[len(paths)-1]
}

func TestTheJournalIsPrivate(t *testing.T) {
	b := testbed.Parallel(t)
	b.Must(os.Mkdir(b.Journal, 0o755))
	b.Run(testbed.OK, "run", b.Dense(KiB), b.Path(".img"))
	info, err := os.Stat(b.Journal)
	b.Must(err)
	if info.Mode().Perm() != 0o700 {
		t.Errorf("the folder's mode is %v", info.Mode())
	}
}

func TestAnUnreadableJournalIsRefusedAndRestartReplacesIt(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(*testbed.Bed) (says string){
		"scrambled manifest": func(b *testbed.Bed) string {
			path := storeFile(b, "MANIFEST-*")
			b.Poke(path, 0, b.Noise(b.Size(path)))
			return "damaged"
		},
		"lost store": func(b *testbed.Bed) string {
			b.Must(os.RemoveAll(filepath.Dir(storeFile(b, "MANIFEST-*"))))
			return "damaged"
		},
		"newer format": func(b *testbed.Bed) string {
			b.Must(os.WriteFile(filepath.Join(b.Journal, "nbdcpy.format-3"), nil, 0o600))
			return "newer"
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := fixture.Halfway(b).Crash()
			c.DstServer.Restart()
			says, unchanged := damage(b), b.Watch(c.Dst)
			b.Run(testbed.NoJob, "status").Says(says)
			b.Run(testbed.NoJob, "resume").Says(says)
			b.Run(testbed.NoJob, "run", "--resume", c.In.URI, c.Out.URI).Says(says)
			unchanged()
			if says == "damaged" {
				c.Begin("--restart")
				c.Finish()
			}
		})
	}
}

func TestATornTailCostsOnlyRecopying(t *testing.T) {
	t.Parallel()
	for name, tear := range map[string]func(b *testbed.Bed, log string, size int64){
		"one byte short": func(b *testbed.Bed, log string, size int64) { b.Must(os.Truncate(log, size-1)) },
		"a third lost":   func(b *testbed.Bed, log string, size int64) { b.Must(os.Truncate(log, size-size/3)) },
		"zeroed":         func(b *testbed.Bed, log string, size int64) { b.Poke(log, size-40, make([]byte, 4096)) },
		"noise appended": func(b *testbed.Bed, log string, size int64) { b.Poke(log, size, b.Noise(100)) },
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := fixture.Halfway(b).Crash()
			c.DstServer.Restart()
			log := storeFile(b, "*.log")
			tear(b, log, b.Size(log))
			b.ConfirmedIsRight(c.Src, c.Dst)
			c.Resume()
		})
	}
}

func TestAFlippedBitInTheLogNeverYieldsAWrongCopy(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b).Crash()
	c.DstServer.Restart()
	log := storeFile(b, "*.log")
	at := b.Size(log) / 2
	b.Poke(log, at, []byte{b.Peek(log, at, 1)[0] ^ 4})
	if c.Process = b.Start("resume"); c.Process.Wait() == testbed.NoJob {
		c.Process.Says("damaged")
		c.Begin("--restart")
	}
	c.Finish()
}

// fillDisk uses up the filesystem of dir, and returns the file that does so.
func fillDisk(b *testbed.Bed, dir string) string {
	filler := filepath.Join(dir, "filler")
	if err := os.WriteFile(filler, make([]byte, 17*MiB), 0o600); !errors.Is(err, syscall.ENOSPC) {
		b.Fatalf("filling the disk: %v", err)
	}
	return filler
}

func TestAFullJournalDiskStopsTheJobUntilThereIsRoom(t *testing.T) {
	b := testbed.Parallel(t)
	disk := b.Mount("-t", "tmpfs", "-o", "size=16M", "tmpfs")
	b.Journal = filepath.Join(disk, "journal")
	c := fixture.NewCopy(b, 64*MiB, testbed.Shape{}, testbed.Shape{})

	filler, unchanged := fillDisk(b, disk), b.Watch(c.Dst)
	c.Begin()
	c.Process.Expect(testbed.Unfinished).Says("journal", "space")
	unchanged()
	b.Must(os.Remove(filler))

	c.In.HoldAfter(testbed.ToClient, 6*MiB)
	c.Begin("--resume", fixture.FewBlocks, "--checkpoint=1ms")
	b.AwaitConfirmed(c.Process, MiB)
	// Truncating the log to its own size gives back the space reserved for it.
	c.Process.Signal(syscall.SIGSTOP)
	c.Process.Until("the process to stop", func() bool { return stopped(b, c.Process) })
	log := storeFile(b, "*.log")
	b.Must(os.Truncate(log, b.Size(log)))
	fillDisk(b, disk)
	c.Process.Signal(syscall.SIGCONT)
	c.In.Release()
	c.Process.Expect(testbed.Unfinished).Says("journal", "space", "nbdcpy resume")
	c.DstServer.Restart()
	b.ConfirmedIsRight(c.Src, c.Dst)
	b.Run(testbed.Unfinished, "resume").Says("journal", "space")

	b.Must(os.Remove(filler))
	c.Resume()
}

// stopped reports whether every thread of a process has obeyed SIGSTOP.
func stopped(b *testbed.Bed, p *testbed.Process) bool {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.PID()))
	b.Must(err)
	return !slices.ContainsFunc(threads, func(path string) bool {
		stat, err := os.ReadFile(path)
		return err == nil && !strings.Contains(string(stat), ") T ")
	})
}
