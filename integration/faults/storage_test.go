package faults

import (
	"os"
	"regexp"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestWhatSSHFSFailsToStoreIsNotConfirmed(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		far := b.Mount("-t", "tmpfs", "-o", "size=16M", "tmpfs")
		src, dst := b.Dense(17*MiB), far+"/copy.img"
		b.Run(testbed.Unfinished, "run", src, b.SSHFS(far)+"/copy.img").Says("destination")
		b.ConfirmedIsRight(src, dst)
		b.AsRoot("mount", "-o", "remount,size=18M", far)
		b.Run(testbed.OK, "resume")
		b.Same(src, dst)
	})
}

func TestAnUnreadableClusterBehindQemuNBDIsOnlyABadRange(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		const size = 8 * MiB
		text := b.Noise(size)
		for i := range text {
			text[i] &= 15 // so that every cluster is stored compressed
		}
		src, qcow2, dst := b.File(".img", string(text)), b.Path(".qcow2"), b.Path(".img")
		b.Tool("qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", src, qcow2)
		b.Poke(qcow2, b.Size(qcow2)/2, make([]byte, 40*KiB))
		b.Run(testbed.Unfinished, "run", "[", "qemu-nbd", "-r", "-f", "qcow2", qcow2, "]", dst).Says("source")
		bad := b.Status().Bad
		if len(bad) != 1 || bad[0].Length > 192*KiB {
			b.Fatalf("bad ranges: %+v", bad)
		}
		// The cluster in which the damage begins may still inflate, to other bytes.
		end := bad[0].Offset + bad[0].Length
		b.SameIn(src, dst, [2]int64{0, bad[0].Offset - 64*KiB}, [2]int64{end, size - end})
	})
}

func TestAMissingVolumeDoesNotBecomeAFile(t *testing.T) {
	b := testbed.Parallel(t)
	src, link := b.Dense(MiB), b.Path(".link")
	b.Must(os.Symlink("/dev/vg0", link))
	// Each run has a /dev of its own. Its journal goes with it, not to be left owned by root.
	const script = `mount -t tmpfs none /dev && mknod /dev/null c 1 3 && mkdir -p /dev/vg0 /dev/shm && mount -t tmpfs none /dev/shm &&
		{ XDG_STATE_HOME=/dev/shm "$@" 2>&1; echo "exit $?"; }`
	const missingDevice = `(?s)there is no device.*exit 64`
	for path, want := range map[string]string{
		"/dev/vm": missingDevice, "/dev/vg0/vm": missingDevice, "/dev/vg1/vm": missingDevice, "/dev/vg1/": missingDevice,
		"/dev/shm/../vg0/vm": missingDevice, link + "/vm": missingDevice, link + "/../vm": missingDevice,
		"/dev/shm/vm": "exit 0", "/dev/vg0/../shm/vm": "exit 0",
	} {
		said := b.AsRoot("unshare", "--mount", "sh", "-c", script, "sh", testbed.Binary(), src, path)
		if !regexp.MustCompile(want).MatchString(said) {
			b.Errorf("%s: %s", path, said)
		}
	}
}
