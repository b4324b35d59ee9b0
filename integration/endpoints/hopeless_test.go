package endpoints

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// expectFinal checks that neither the command nor status sends the user round again.
func expectFinal(b *testbed.Bed, p *testbed.Process, cause string) {
	b.Helper()
	p.Expect(testbed.Differs).Says(cause, "would fail in the same way")
	for _, said := range []string{p.Output(), b.Run(testbed.Differs, "status", "--wait").Output()} {
		if strings.Contains(said, "resume") || strings.Contains(said, "fill-bad") {
			b.Errorf("the advice is to try again:\n%s", said)
		}
	}
}

// dyingAt serves a file through an nbdkit that gets a signal at each read from 2 MiB on, for as long as condition holds.
func dyingAt(file, signal, condition string) []string {
	return []string{"[", "nbdkit", "eval", "get_size=stat -c %s '" + file + "'",
		"pread=if [ $4 -ge 2097152 ] && " + condition + "; then kill -" + signal + " $PPID; exit 1; fi; " +
			"dd if='" + file + "' skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none", "]"}
}

func TestAHelperThatCrashesTwiceAtOneRequestEndsTheCopyUntilItIsMended(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, broken := b.Dense(4*MiB), b.Path(".img"), b.File(".flag", "")
	expectFinal(b, b.Start("run", append(dyingAt(src, "ABRT", "[ -e '"+broken+"' ]"), dst)...), "failed twice at the same request.*signal 6")
	b.Must(os.Remove(broken))
	b.Run(testbed.OK, "resume")
	b.Same(src, dst)
}

func TestAHelperIsOutlastedIfItCrashesOnceOrIsKilledOften(t *testing.T) {
	for signal, times := range map[string]string{"ABRT": "1", "KILL": "4"} {
		testbed.Case(t, signal, func(b *testbed.Bed) {
			src, dst, count := b.Dense(4*MiB), b.Path(".img"), "'"+b.File(".count", "")+"'"
			b.Run(testbed.OK, "run", append(dyingAt(src, signal, "[ $(wc -l <"+count+") -lt "+times+" ] && echo >>"+count), dst)...).Says("link lost")
			b.Same(src, dst)
		})
	}
}

func TestAHelperWhoseFileIsGoneIsNotWaitedFor(t *testing.T) {
	for cause, spoil := range map[string]func(string) error{"removed": os.Remove, "cut": func(path string) error { return os.Truncate(path, 0) }} {
		testbed.Case(t, cause, func(b *testbed.Bed) {
			image := b.Path(".qcow2")
			b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", b.Dense(64*MiB), image)
			server := spawning(b, "qemu-nbd", "-r", "-f", "qcow2", image)
			p := b.Start("run", slices.Concat([]string{"--rate=1M", "--allow-changes", "--checkpoint=20ms"}, server.words, []string{b.Path(".img")})...)
			b.AwaitConfirmed(p, MiB)
			b.Must(syscall.Kill(server.started()[0], syscall.SIGSTOP))
			b.Must(spoil(image))
			b.Must(syscall.Kill(server.started()[0], syscall.SIGKILL))
			expectFinal(b, p, "has been "+cause)
		})
	}
}

func TestASnapshotWhoseParentHasChangedHasNoBadSectors(t *testing.T) {
	b := testbed.Parallel(t)
	raw, parent, child, dst := b.Dense(4*MiB), b.Path(".vmdk"), b.Path(".vmdk"), b.Path(".img")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", raw, parent)
	b.Tool("qemu-img", "create", "-f", "vmdk", "-b", parent, "-F", "vmdk", child)
	b.Exec("-f", "vmdk", child, dst).Expect(testbed.OK)
	b.Same(raw, dst)
	b.QemuIO("vmdk", parent, "write 0 64k")
	expectFinal(b, b.Start("run", "[", "qemu-nbd", "-r", "-f", "vmdk", child, "]", b.Path(".img")), "Invalid argument")
}

func TestAVMDKThatGrowsToItsLimitEndsTheCopy(t *testing.T) {
	b := testbed.Parallel(t)
	image := b.Path(".vmdk")
	b.Tool("qemu-img", "create", "-f", "vmdk", image, "16M")
	b.Must(os.Truncate(image, 2<<40-4*MiB))
	expectFinal(b, b.Start("run", "--retries=1", "-O", "vmdk", b.Dense(16*MiB), image), "reached 2 TiB")
}
