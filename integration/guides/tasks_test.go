package guides

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestTheRemotePagesCommandsCopyADiskThereAndBack(t *testing.T) {
	b := testbed.Parallel(t)
	host, disk := newHost(b), filepath.Join(b.Dir, "vm.img")
	b.Must(os.Rename(b.Mixed(3*MiB), disk))
	typed(b, "remote.md", opening).Expect(0).Says("no differences")
	b.Same(disk, filepath.Join(host.Home, "vm.img"))
	b.Same(disk, filepath.Join(b.Dir, "back.img"))
}

func TestTheRescuePagesCommandsSaveAllThatIsReadable(t *testing.T) {
	const size, badAt, badBytes = 4 * MiB, MiB + 8*KiB, 4 * KiB
	b := testbed.Parallel(t)
	disk := b.Dense(size)
	b.Setenv("SRC", b.Source(disk, "--filter=ddrescue", "ddrescue-mapfile="+b.File(".map", testbed.RescueMap(size, [2]int64{badAt, badBytes}))).URI)
	b.Setenv("NBDCPY_RETRIES", "0")
	typed(b, "rescue.md", opening).Expect(testbed.Unfinished)
	typed(b, "rescue.md", "See what is missing").Expect(0).Says(`Disk +\[.*X`, `(?m)^1056768 4096$`)
	typed(b, "rescue.md", "Try again").Expect(testbed.Unfinished)
	typed(b, "rescue.md", "Give up on the rest").Expect(0).Says("warning")
	want := b.Clone(disk)
	b.Poke(want, badAt, make([]byte, badBytes))
	b.Same(want, filepath.Join(b.Dir, "rescued.img"))
}

func TestTheUnattendedPagesCommandsCanBeRepeated(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Mixed(3*MiB), b.Path(".img")
	b.Setenv("SRC", src)
	b.Setenv("DST", dst)
	for range 2 {
		typed(b, "unattended.md", opening).Expect(0)
		b.Same(src, dst)
	}
	for range 2 {
		b.Spoil(src, MiB)
		if said := typed(b, "unattended.md", "From cron").Expect(0).Output(); said != "" {
			b.Errorf("cron would mail this: %s", said)
		}
		b.Same(src, filepath.Join(b.Dir, "nightly.img"))
	}
}

func TestTheTroubleshootingPagesCommandsGetASlowCopyGoing(t *testing.T) {
	diagnosis := regexp.MustCompile(`(?s)Limited by +the rate cap.*\nNext .*started`)
	for _, remedy := range []string{"It is slow", "It is stuck"} {
		testbed.Case(t, remedy, func(b *testbed.Bed) {
			src, dst := b.Dense(8*MiB), b.Path(".img")
			p := b.Start("run", "--rate", "16K", src, dst)
			p.Until("status to blame the cap", func() bool {
				s, _ := b.TryStatus()
				return s.State == "running" && diagnosis.MatchString(typed(b, "troubleshooting.md", opening).Expect(0).Stdout())
			})
			typed(b, "troubleshooting.md", remedy).Expect(0)
			p.Wait()
			b.Same(src, dst)
		})
	}
}

func TestTheSharingPagesCommandsShowAndChangeALimit(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(8*MiB), b.Blank(8*MiB)
	link := b.Link(b.Source(src), testbed.Shape{})
	link.HoldAfter(testbed.ToClient, MiB)
	b.Setenv("SRC", link.URI)
	b.Setenv("DST", dst)
	typed(b, "sharing.md", opening).Expect(0).Says(`Link +(at most 2 MiB/s until 19:00|no limit until (\w+ )?08:00)`, "On the link: yielding")
	link.Release()
	b.Exec("status", "--wait").Expect(0)
	b.Same(src, dst)
}
