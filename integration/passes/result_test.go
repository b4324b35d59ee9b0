package passes

import (
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestAResultThatCannotBePrintedIsAFailure(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(MiB)
	for flags, said := range map[string]string{
		"--blkhash": "blkhash is [0-9a-f]{64}", "--blkhash --json": "blkhash is [0-9a-f]{64}", "--dry-run --json": "cannot print",
	} {
		b.Shell("nbdcpy "+flags+` "$1" null: >/dev/full`, src).Expect(1).Says(said)
	}
}

func TestTheHashOfADetachedCopyOutlivesItsJournal(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = ""
	src := b.Dense(MiB)
	hash := strings.TrimSpace(b.Run(testbed.OK, "run", "--blkhash", src, "null:").Stdout())
	b.Run(testbed.OK, "run", "--blkhash", "--detach", src, b.Path(".img"))
	b.Run(testbed.OK, "status", "--wait")
	b.Run(testbed.OK, "status").Says("Blkhash +"+hash+"\n", "Completed")
}

func TestTheHashIsNotWrittenOverADisk(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	defer b.Watch(src)()
	b.Run(testbed.Refused, "run", "--blkhash-file", src, "[", "nbdkit", "-r", "file", "file="+src, "]", dst).Says("would replace")
	b.Run(testbed.OK, "run", "--offload=never", src, dst)
	b.Run(testbed.Refused, "resume", "--allow-changes", "--blkhash-file", src).Says("would replace")
}

func TestWhatWasFilledWithZeroesStaysListedWithoutANamedJournal(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = ""
	failing := b.Source(b.Dense(MiB), "--filter=ddrescue", "ddrescue-mapfile="+b.File(".map", testbed.RescueMap(MiB, [2]int64{8 * KiB, 4 * KiB})))
	b.Run(testbed.OK, "run", "--fill-bad", "--retries=0", failing.URI, b.Path(".img"))
	b.Run(testbed.OK, "status").Says("4096 bytes at 8192")
}

func TestADryRunMakesNoFolderAndOwnsUpToTheHash(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, parent := b.Dense(MiB), b.Path(".img"), b.Path(".new")
	b.Journal = filepath.Join(parent, "job")
	b.Run(testbed.OK, "run", "--dry-run", src, dst)
	if testbed.Exists(parent) {
		t.Error("the journal's parent was made")
	}
	b.Exec("--dry-run", "--journal", filepath.Join(src, "job"), src, dst).Expect(testbed.Refused)
	b.Run(testbed.OK, "run", src, dst)
	b.Run(testbed.OK, "resume", "--dry-run", "--blkhash").Says("for the blkhash")
}

func TestFlagsWithoutEffectGetAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(MiB)
	b.Exec("verify", "--allocated", "-S0", src, b.Clone(src)).Expect(testbed.OK).Says("--allocated has no effect", "--sparse has no effect")
	b.Run(testbed.OK, "run", "--blkhash=false", "--blkhash-file", b.Path(".hash"), src, "null:").Says("--blkhash-file has no effect")
	b.Run(testbed.OK, "status", "--all").Says("--journal has no effect")
}

func TestMessagesAreNeverMixedIntoTheData(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	b.Shell(`nbdcpy "$1" - 2>&1 | cat`, src).Expect(testbed.Refused).Says("mixed into the data")
	b.Shell(`nbdcpy "$1" - >/dev/null 2>&1; nbdcpy -q "$1" - >"$2" 2>&1`, src, dst).Expect(testbed.OK)
	b.Same(src, dst)
}

func TestADryRunOfServeChecksTheAddress(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, socket := b.Dense(MiB), b.Path(".img"), b.Path(".sock")
	b.Run(testbed.Refused, "serve", "--dry-run", "--listen", testbed.UnixURI(src), src, dst).Says("not a socket")
	b.Run(testbed.OK, "serve", "--dry-run", "--listen", testbed.UnixURI(socket), src, dst)
	if testbed.Exists(socket) {
		t.Error("the socket was left behind")
	}
}
