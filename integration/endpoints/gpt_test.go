package endpoints

import (
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestAGPTOnALargerDiskGetsAWarningWhoseCommandMendsIt(t *testing.T) {
	b := testbed.Parallel(t)
	src, larger := b.Dense(8*MiB), b.Blank(12*MiB)
	b.Shell(`printf 'label: gpt\n,4M\n' | sfdisk -q '` + src + `'`).Expect(testbed.OK)
	if said := b.Exec(src, b.Path(".img")).Expect(testbed.OK).Output(); strings.Contains(said, "GPT") {
		b.Errorf("a disk of the same size gets a warning: %s", said)
	}
	b.Exec(src, "[", "nbdkit", "file", larger, "]").Expect(testbed.OK).Says("backup table", "sfdisk --relocate gpt-bak-std DISK")
	b.Tool("sfdisk", "--relocate", "gpt-bak-std", larger)
	if last := b.Peek(larger, 12*MiB-512, 8); string(last) != "EFI PART" {
		b.Errorf("the last sector starts with %q", last)
	}
}
