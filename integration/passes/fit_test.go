package passes

import (
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// The maps are of a file system of 2 MiB, in partclone's form.
const (
	partitionMap = "0x200000 ?\n0 0x100000 +\n0x100000 0x100000 ?\n"
	shiftedMap   = "0x300000 ?\n0x100000 0x100000 +\n0x200000 0x100000 ?\n"
)

func TestAPartitionsMapIsRefusedForTheWholeDisk(t *testing.T) {
	b := testbed.Parallel(t)
	disk := b.Dense(3 * MiB)
	dst, plain, shifted := b.Clone(disk), b.File(".map", partitionMap), b.File(".map", shiftedMap)
	const refusal = "leaves out 1.0 MiB of the source"
	unchanged := b.Watch(dst)
	b.Run(testbed.Refused, "run", "--used", plain, disk, dst).Says(refusal, "not the whole disk")
	b.Run(testbed.Refused, "run", "--used", shifted, disk, dst).Says(refusal, "partition table")
	b.Run(testbed.Refused, "run", "--used", plain, "--source-offset=1M", disk, dst).Says(refusal)
	b.Exec("verify", "--used", plain, disk, dst).Expect(testbed.Refused).Says(refusal)
	unchanged()

	b.Run(testbed.OK, "sync", disk, dst)
	for _, flag := range []string{"--used", "--changed"} {
		b.Run(testbed.Refused, "sync", flag, plain).Says(refusal)
	}
	b.Run(testbed.OK, "resume").Says("already complete")
	b.Same(disk, dst)
}

func TestAMapThatMayBeTheSourcesIsTaken(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = ""
	disk := b.Dense(3 * MiB)
	b.Run(testbed.OK, "run", "--used", b.File(".map", partitionMap), b.Dense(2*MiB+512), b.Path(".img"))
	b.Run(testbed.OK, "run", "--used", b.File(".map", testbed.RescueMap(2*MiB)), disk, b.Path(".img")).Says("warning: .* 1.0 MiB .* counts as zero")
	b.Run(testbed.OK, "run", "--used", b.File(".txt", "[]"), disk, b.Path(".img")).Says("warning: .* no ranges")

	want, dst := b.Blank(2*MiB), b.Path(".img")
	b.Poke(want, 0, b.Peek(disk, MiB, MiB))
	b.Run(testbed.OK, "run", "--used", b.File(".map", shiftedMap), "--source-offset=1M", disk, dst)
	b.Same(want, dst)
}

func TestAListIsHeldAgainstAPipeOnceThatHasEnded(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(3*MiB), b.Path(".img")
	piped := func(list string) *testbed.Process {
		return b.Shell(`cat "$1" | nbdcpy --used "$2" - "$3"`, src, list, dst)
	}
	piped(b.File(".txt", "0 1M\n3M 1\n")).Expect(testbed.Differs).Says("ended after 3145728 bytes.* line 2")
	b.Shell(`cat "$1" | nbdcpy run --journal "$2" --used "$3" - "$4"`, src, b.Journal, b.File(".txt", "3M 1\n"), dst).Expect(testbed.Differs)
	b.Run(testbed.Refused, "resume").Says("pipe")
	piped(b.File(".map", partitionMap)).Expect(testbed.Differs).Says("leaves out")
	piped(b.File(".txt", "0 3M\n")).Expect(testbed.OK)
	b.Same(src, dst)
	b.Shell(`nbdcpy --used /dev/stdin - "$1" < <(echo '[]')`, dst).Expect(testbed.Refused).Says("both come from standard input")
	b.Same(src, dst)
}

func TestAListIsNotGivenToAJobThatMayNotBeMeant(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	b.Run(testbed.OK, "run", b.Dense(MiB), b.Path(".img"))
	b.Exec("--journal", b.Path(".job"), src, dst).Expect(testbed.OK)
	b.Run(testbed.OK, "sync")
	b.Exec("sync", "--used", b.File(".txt", "0 4096\n")).Expect(testbed.Refused).Says("either of two jobs")
	b.Same(src, dst)
}

func TestANamedPipeIsRefusedWithoutWaitingForItsOtherEnd(t *testing.T) {
	b := testbed.Parallel(t)
	pipe, disk := b.Path(".fifo"), b.Dense(MiB)
	b.Must(syscall.Mkfifo(pipe, 0o600))
	for verb, fate := range map[string]string{"sync": "synced", "verify": "compared", "serve": "served"} {
		b.Exec(verb, pipe, disk).Expect(testbed.Refused).Says("cannot be " + fate)
	}
}
