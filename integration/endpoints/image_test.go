package endpoints

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// anew runs a job with a journal of its own.
func anew(b *testbed.Bed, code int, args ...string) *testbed.Process {
	b.Helper()
	b.Journal = b.Path(".job")
	return b.Run(code, "run", args...)
}

func converted(b *testbed.Bed, raw, format string) string {
	b.Helper()
	image := b.Path("." + format)
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", format, raw, image)
	return image
}

// holds also accepts an image that is longer by zeroes.
func holds(b *testbed.Bed, raw, format, image string) {
	b.Helper()
	b.Tool("qemu-img", "compare", "-f", "raw", "-F", format, raw, image)
}

func TestEachFormatIsCreatedAndReadByName(t *testing.T) {
	for typed, format := range map[string]string{"QCOW2": "qcow2", "vmdk": "vmdk", "vhd": "vpc", "vhdx": "vhdx", "vdi": "vdi"} {
		testbed.Case(t, typed, func(b *testbed.Bed) {
			const size, name = 3*MiB + 77, "-nbd:a,b=c d"
			raw, image, back := b.Mixed(size), filepath.Join(b.Dir, name), b.Path(".img")
			anew(b, testbed.OK, "--verify", "-O", typed, raw, image)
			holds(b, raw, format, image)
			anew(b, testbed.OK, "-f", typed, "--", name, back)
			b.Must(os.Truncate(raw, size+512-77))
			b.Same(raw, back)
			if drafts, _ := filepath.Glob(b.Dir + "/.nbdcpy-*"); drafts != nil {
				b.Errorf("left behind: %v", drafts)
			}
		})
	}
}

func TestResumeGoesOnInTheImageAndNeverCreatesItAgain(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, moved := b.Dense(8*MiB), b.Path(".qcow2"), b.Path(".moved")
	c := fixture.HeldRun(b, raw, image, "-O", "qcow2")
	b.Exec("--journal", b.Path(".job"), "-O", "qcow2", raw, image).Expect(testbed.Busy).Says("another process")
	c.Crash().AwaitUnlocked(image)

	b.Run(testbed.Refused, "run", "--resume", c.In.URI, image).Says("another destination format")
	b.Run(testbed.Refused, "resume", "-O", "raw").Says("needs --destination")
	b.Must(os.Rename(image, moved))
	b.Run(testbed.Differs, "resume").Says("no longer exists")
	if testbed.Exists(image) {
		b.Errorf("resume has created the image again")
	}
	b.Run(testbed.OK, "resume", "--destination", moved)
	holds(b, raw, "qcow2", moved)
	b.Must(os.Remove(moved))
	b.Run(testbed.Differs, "resume").Says("no longer exists")
}

// failingCreation has qemu-img write half an image and then run a command, until mend.
func failingCreation(b *testbed.Bed, command string) (mend func()) {
	tools := b.Path(".bin")
	b.Program(tools, "qemu-img", `echo half >"$5"; `+command)
	b.Setenv("PATH", tools+":"+os.Getenv("PATH"))
	return func() { b.Must(os.RemoveAll(tools)) }
}

func TestAnImageWhoseCreationFailedIsMissingAndResumeCreatesIt(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, mend := b.Dense(MiB), b.Path(".qcow2"), failingCreation(b, "echo out of luck >&2; exit 1")
	b.Run(testbed.Unfinished, "run", "-O", "qcow2", raw, image).Says("out of luck")
	if testbed.Exists(image) {
		b.Fatalf("half an image has the destination's name")
	}
	mend()
	b.Run(testbed.OK, "resume")
	holds(b, raw, "qcow2", image)
}

func TestResumeRemovesTheDraftOfAProcessThatWasKilled(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, mend := b.Dense(MiB), b.Path(".qcow2"), failingCreation(b, "exec sleep 90")
	drafted := func(pattern string) bool {
		found, _ := filepath.Glob(b.Dir + "/.nbdcpy-*" + pattern)
		return found != nil
	}
	p := b.Start("run", "-O", "qcow2", raw, image)
	p.Until("a draft", func() bool { return drafted("/*") })
	p.Kill()
	mend()
	b.Run(testbed.OK, "resume")
	if holds(b, raw, "qcow2", image); drafted("") {
		b.Errorf("a draft is left")
	}
}

func TestAnImageThatExistsIsWrittenInPlaceOrRefusedUnchanged(t *testing.T) {
	b := testbed.Parallel(t)
	raw, absent := b.Mixed(2*MiB), b.Path(".qcow2")
	image, small := converted(b, b.Dense(2*MiB), "qcow2"), converted(b, b.Blank(MiB), "vhdx")
	unchanged := b.Watch(raw, image, small)
	anew(b, testbed.Refused, "-O", "vhdx", raw, small).Says("too small")
	anew(b, testbed.Refused, "--no-clobber", "-O", "vhdx", b.Dense(MiB), small).Says("exists")
	anew(b, testbed.Refused, "-f", "qcow2", image, image).Says("same disk")
	anew(b, testbed.Unreachable, "-O", "qcow2", image, raw).Says("not in qcow2 format")
	anew(b, testbed.Refused, "-O", "xz", raw, absent).Says("only be read")
	anew(b, testbed.Refused, "-O", "qcow2", "/dev/zero", absent).Says("known size")
	anew(b, testbed.Refused, "-O", "qcow2", raw, "nbd+unix:///?socket=none").Says("only a file")
	anew(b, testbed.Refused, "-f", "qcow3", image, absent).Says("no format")
	if unchanged(); testbed.Exists(absent) {
		b.Errorf("a refusal has created the image")
	}
	anew(b, testbed.OK, "-O", "qcow2", raw, image)
	holds(b, raw, "qcow2", image)
}

func TestSyncKeepsTheSourcesFormatAndAChangedImageIsNoticed(t *testing.T) {
	b := testbed.Parallel(t)
	image, dst := converted(b, b.Dense(2*MiB), "qcow2"), b.Path(".img")
	b.Tool("qemu-img", "bitmap", "--add", image, "since")
	b.Run(testbed.OK, "run", "-f", "qcow2", image, dst)
	b.QemuIO("qcow2", image, "write -P 7 1M 4k")
	b.Run(testbed.Differs, "resume").Says("changed")
	newer := b.Clone(image)
	b.Run(testbed.OK, "sync", "--source", newer, "--bitmap", "since")
	holds(b, dst, "qcow2", newer)
}

func TestARawCopyOfWhatLooksLikeAnImageIsWarnedOf(t *testing.T) {
	b := testbed.Parallel(t)
	raw, disguised := b.Dense(64*KiB), b.Path(".disk")
	image := converted(b, raw, "qcow2")
	b.Must(os.Rename(converted(b, raw, "vdi"), disguised))
	anew(b, testbed.OK, raw, b.Path(".VMDK")).Says("is named like a VMDK.*-O vmdk")
	anew(b, testbed.OK, raw, disguised).Says("begins like a VDI.*-O vdi")
	anew(b, testbed.OK, image, b.Path(".img")).Says("-f qcow2")
	if said := anew(b, testbed.OK, "-f", "raw", "-O", "raw", image, b.Path(".qcow2")).Output(); strings.Contains(said, "like a") {
		b.Errorf("raw was meant, yet: %s", said)
	}
}

func TestAGzipFileIsReadToTheEndOfItsLastMemberOrRefused(t *testing.T) {
	b := testbed.Parallel(t)
	parts := []string{b.Mixed(MiB), b.Blank(0), b.Mixed(MiB + 77), b.Blank(200 * KiB)}
	whole, packed := b.File(".img", b.Tool("cat", parts...)), b.Tool("gzip", append([]string{"-1", "-c"}, parts...)...)
	for _, content := range []string{packed, packed + strings.Repeat("\x00", 512), packed + "a signature"} {
		file, dst := b.File(".gz", content), b.Path(".img")
		for _, source := range []string{file, publish(b, file).URL} {
			anew(b, testbed.OK, "-f", "gzip", source, dst)
			b.Same(whole, dst)
		}
	}
	spoilt := packed[:len(packed)-5] + "?" + packed[len(packed)-4:]
	for _, content := range []string{"", packed[:len(packed)/2], packed[:len(packed)-8], packed + "\x1f", packed + strings.Repeat("text", 20*KiB), spoilt} {
		anew(b, testbed.Refused, "-f", "gzip", b.File(".gz", content), "null:").Says("is (cut short|damaged)")
	}
}

func TestAMissingHelperIsNamedWithItsPackage(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Dense(KiB)
	b.Setenv("PATH", b.Dir)
	anew(b, testbed.Unreachable, "-O", "qcow2", raw, b.Path(".qcow2")).Says("qemu-utils")
	anew(b, testbed.Unreachable, "-f", "xz", raw, "null:").Says("package xz-utils")
}

func TestAHelperIsFoundWithoutAPathAndGetsSpareStandardInput(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, piped := b.Dense(64*KiB), b.Path(".img"), b.Blank(64*KiB)
	b.Shell(`env -u PATH "$(command -v nbdcpy)" [ nbdkit -r file /dev/stdin ] "$2" <"$1"`+"\n"+
		`cat "$1" | nbdcpy - [ sh -c 'cat >/dev/null; exec qemu-nbd -f raw "$0"' "$3" ]`, raw, dst, piped).Expect(testbed.OK)
	b.Same(raw, dst)
	b.Same(raw, piped)
}
