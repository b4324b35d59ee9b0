package endpoints

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestTheDownloadOfAnImageThatIsRefusedIsRemoved(t *testing.T) {
	b := testbed.Parallel(t)
	top, left := b.Path(".qcow2"), scratchFolder(b)
	b.Tool("qemu-img", "create", "-q", "-f", "qcow2", "-b", b.Dense(MiB), "-F", "raw", top)
	b.Run(testbed.Refused, "run", "-f", "qcow2.gz", publish(b, packed(b, top, "gz")).URL, b.Path(".img")).Says("other files")
	if left() != nil {
		b.Errorf("left behind: %v", left())
	}
}

func TestADownloadOutlastsARefusalOfTheDestination(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, left := b.Dense(MiB), b.Dense(MiB), scratchFolder(b)
	url := publish(b, packed(b, raw, "gz")).URL
	b.Run(testbed.Refused, "run", "--no-clobber", "-f", "gzip", url, dst).Says("nbdcpy-download-.*delete that file")
	b.Run(testbed.OK, "run", "-f", "gzip", url, dst).Says("downloaded already")
	if b.Same(raw, dst); left() != nil {
		b.Errorf("left behind: %v", left())
	}
}

func TestTheDownloadOfASourceThatIsReplacedIsRemoved(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, left := b.Dense(24*MiB), b.Path(".img"), scratchFolder(b)
	file := packed(b, raw, "gz")
	interrupted(b, "-f", "gzip", publish(b, file).URL, dst)
	b.Run(testbed.OK, "resume", "--rate", "0", "--source", publish(b, file).URL)
	if b.Same(raw, dst); left() != nil {
		b.Errorf("left behind: %v", left())
	}
}
