package faults

import (
	"bytes"
	"os"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestResumeCopiesWhatHasChangedInASourceFile(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testbed.Bed, string){
		"written": func(b *testbed.Bed, src string) { b.Poke(src, 0, b.Noise(MiB)) },
		"grown":   func(b *testbed.Bed, src string) { b.Poke(src, 64*MiB, b.Noise(777)) },
		"replaced, with its time": func(b *testbed.Bed, src string) {
			other := b.Clone(src)
			b.Spoil(other, 5)
			b.Tool("touch", "-r", src, other)
			b.Must(os.Rename(other, src))
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Dense(64*MiB), b.Path(".img")
			fixture.InterruptCopy(b, syscall.SIGKILL, src, dst)
			change(b, src)
			b.Run(testbed.OK, "resume", "--rate=0").Says("source has changed")
			b.Same(src, dst)
			if s := b.Status(); s.WrittenBytes >= 64*MiB {
				b.Errorf("what was right was written again: %+v", s)
			}
		})
	}
}

// changeUnder starts a verb, and writes to its source file before it can end.
func changeUnder(b *testbed.Bed, src string, verb string, args ...string) *testbed.Process {
	b.Helper()
	p := b.Start(verb, append([]string{"--rate=1M", "--checkpoint=20ms"}, args...)...)
	b.AwaitConfirmed(p, MiB)
	b.Spoil(src, 5)
	b.Start("throttle", "0").Wait() // it may have ended already
	return p
}

func TestASourceFileThatChangesDuringAPassIsNeverASuccess(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		src, dst := b.Dense(64*MiB), b.Path(".img")
		changeUnder(b, src, "run", src, dst).Expect(testbed.Differs).Says("nbdcpy sync", "--allow-changes")
		b.Run(testbed.Unfinished, "status", "--wait").Says(`Next .*nbdcpy sync`)
		b.Run(testbed.OK, "sync", "--rate=0")
		b.Same(src, dst)
	})
}

func TestAllowChangesMakesThatAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(64 * MiB)
	changeUnder(b, src, "run", "--allow-changes", src, b.Path(".img")).Expect(testbed.OK).Says("warning.*changed during the pass")
}

func TestAServedSourceFileThatChangesEndsTheExport(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(64 * MiB)
	changeUnder(b, src, "serve", src, b.Path(".img")).Expect(testbed.Differs).Says("changed during the pass")
}

func TestARangeWithinOneFileIsNotTakenForAChangingSource(t *testing.T) {
	b := testbed.Parallel(t)
	image := b.Dense(32 * MiB)
	fixture.InterruptCopy(b, syscall.SIGKILL, "--length=32M", "--destination-offset=32M", image, image)
	b.Run(testbed.OK, "resume", "--rate=0")
	if s := b.Status(); s.Pass != 1 || !bytes.Equal(b.Peek(image, 0, 32*MiB), b.Peek(image, 32*MiB, 32*MiB)) {
		b.Errorf("the halves differ, or the pass began again: %+v", s)
	}
}

func TestASourceThatQEMUIsWritingGetsAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(MiB)
	b.QemuNBD(src, "raw", "-t")
	b.Run(testbed.OK, "run", src, b.Path(".img")).Says("warning.*QEMU")
}
