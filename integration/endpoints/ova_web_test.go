package endpoints

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// listedDisks returns a disk, and OVAs with a manifest that have it raw and as an image, each with data at a byte.
func listedDisks(b *testbed.Bed) (raw string, ovas map[string]string, dataByte int64) {
	raw = b.Dense(4 * MiB)
	image := converted(b, raw, "vmdk")
	return raw, map[string]string{"raw": appliance(b, manifestOf(b, raw), raw), "vmdk": appliance(b, manifestOf(b, image), image)}, 3*MiB + 99
}

func TestADiskOfAnOVAIsFetchedOnceIfThereIsRoom(t *testing.T) {
	b := testbed.Parallel(t)
	raw, ovas, _ := listedDisks(b)
	left := scratchFolder(b)
	for format, ova := range ovas {
		w, dst := publish(b, ova), b.Path(".img")
		anew(b, testbed.OK, "-f", "ova", w.URL, dst)
		if b.Same(raw, dst); w.served.Load() > 5*MiB || left() != nil {
			b.Errorf("%d bytes were served for %s, and these are left: %v", w.served.Load(), format, left())
		}
	}
}

func TestOnlyTheBytesThatMatchedTheManifestAreCopied(t *testing.T) {
	b := testbed.Parallel(t)
	raw, ovas, dataByte := listedDisks(b)
	b.Setenv("TMPDIR", b.Mount("-t", "tmpfs", "-o", "size=8m", "tmpfs"))
	for _, ova := range ovas {
		b.Journal = b.Path(".job")
		dst := b.Path(".img")
		args := []string{"--resume", "--fill-bad", "-f", "ova", spoilingAt(b, ova, dataByte, 2), dst}
		isFinal(b, b.Start("run", args...), "gave other bytes")
		b.Run(testbed.OK, "run", args...)
		b.Same(raw, dst)
	}
}
