package gates

import (
	"fmt"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// qemuCommand opens its image for writing, as qemu-nbd does unless it is told otherwise.
var qemuCommand = testbed.DiskKind{Name: "qemu-nbd", Format: "qcow2", Reach: func(d *testbed.Disk) string { return "[ qemu-nbd -f qcow2 " + d.Path + " ]" }}

func TestAFileThatACommandsQEMUCouldWriteIsStillWatched(t *testing.T) {
	t.Parallel()
	for _, side := range fixture.SideNames {
		testbed.Case(t, side, func(b *testbed.Bed) {
			s, content := testbed.NewSite(b), b.Noise(diskBytes)
			disks := map[string]*testbed.Disk{"source": s.Disk(qemuCommand, content), "destination": s.Disk(qemuCommand, make([]byte, diskBytes))}
			b.Run(testbed.OK, "run", disks["source"].Endpoint, disks["destination"].Endpoint)
			b.Run(testbed.OK, "resume")
			spoil(disks[side], content)
			b.Run(testbed.Differs, "resume").Says(side)
		})
	}
}

func TestAStoppedJobNoticesWhatWasWrittenBehindItsHelper(t *testing.T) {
	t.Parallel()
	onEach(t, "", []testbed.DiskKind{testbed.LocalImage, testbed.FarImage, testbed.CommandFile}, func(s *testbed.Site, kind testbed.DiskKind) {
		content := s.Noise(diskBytes)
		dst := s.Disk(kind, make([]byte, diskBytes))
		c := heldCopy(s, content, dst)
		c.Process.Signal(syscall.SIGTERM)
		c.Process.Wait()
		c.In.Release()
		dst.Write(unsampled, []byte("newer"))
		newer := dst.Content()
		s.Run(testbed.Differs, "resume")
		s.Run(testbed.Unfinished, "verify")
		s.Run(testbed.Differs, "resume")
		dst.Holds(newer)
		s.Run(testbed.OK, "resume", "--destination", dst.Endpoint)
		dst.Holds(content)
	})
}

func TestARangeKeepsQEMUFromWritingAndSparesItsBackingFile(t *testing.T) {
	b := testbed.Parallel(t)
	base, overlay := b.Dense(2*diskBytes), b.Path(".qcow2")
	c := fixture.HeldRun(b, b.Dense(diskBytes), base, "--destination-offset=8M")
	b.Shell(`! qemu-io -f raw -c 'write 0 512' "$1"`, base).Expect(testbed.OK).Says("lock")
	c.In.Release()
	c.Process.Expect(testbed.OK)

	b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", base, overlay)
	b.QemuNBD(overlay, "qcow2", "-t")
	unchanged := b.Watch(base)
	b.Exec("--shard=1/2", b.Dense(diskBytes), base).Expect(testbed.Busy)
	b.Exec(b.Dense(diskBytes), "[ nbdkit file "+base+" ]").Expect(testbed.Busy)
	unchanged()
}

func TestCommandsThatOfferPartsOfOneFileShareItButForClientsWrites(t *testing.T) {
	b := testbed.Parallel(t)
	s, file, content := testbed.NewSite(b), b.Blank(2*diskBytes), b.Noise(diskBytes)
	part := func(n int) string {
		return fmt.Sprintf("[ nbdkit --filter=offset file %s offset=%d range=%d ]", file, n*diskBytes, diskBytes)
	}
	b.Run(testbed.OK, "run", b.Dense(diskBytes), part(0))
	s.OtherJob().Run(testbed.OK, "run", part(0), part(1))
	b.Run(testbed.OK, "sync")

	serveAGuest(s.OtherJob(), content, part(1))
	unchanged, stranger := b.Watch(file), s.OtherJob()
	stranger.Setenv("XDG_STATE_HOME", b.Path(".state"))
	stranger.Run(testbed.Refused, "run", "--destination-offset=8M", b.Dense(diskBytes), file).Says("clients")
	unchanged()
}

func TestTheAdviceToTakeAnOvertakenDiskBackWorks(t *testing.T) {
	t.Parallel()
	onEach(t, "", []testbed.DiskKind{testbed.LocalFile, testbed.StockExport}, func(s *testbed.Site, kind testbed.DiskKind) {
		_, dst, content := finishedCopy(s, testbed.LocalFile, kind)
		s.OtherJob().Run(testbed.OK, "run", s.Dense(diskBytes), dst.Endpoint)
		s.Run(testbed.Differs, "sync").Says("sync .*--destination")
		s.Run(testbed.OK, "sync", "--destination", dst.Endpoint)
		dst.Holds(content)
	})
}
