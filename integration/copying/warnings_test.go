package copying

import (
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func quiet(b *testbed.Bed, p *testbed.Process) {
	b.Helper()
	if strings.Contains(p.Output(), "warning") {
		b.Errorf("%v warns:\n%s", p.Cmd, p.Output())
	}
}

func TestAnEmptySourceThatReplacesDataGetsAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	empty, dst := b.Source(b.Blank(0)).URI, b.Dense(KiB)
	b.Exec(empty, dst).Expect(testbed.OK).Says("warning: the source is empty.*1024 bytes.*name")
	quiet(b, b.Exec(empty, dst).Expect(testbed.OK))
	b.Shell(`true | nbdcpy - "$1"`, b.Dense(KiB)).Expect(testbed.OK).Says("warning: the source is empty")
}

func TestAPartitionTableForOtherSectorsGetsAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	small, large := b.Blank(MiB), b.Blank(MiB)
	b.Poke(small, 512, []byte("EFI PART"))
	b.Poke(large, 4096, []byte("EFI PART"))
	device := b.Loop(b.Blank(MiB), "--sector-size=4096")
	b.Exec(b.Source(small).URI, device).Expect(testbed.OK).Says("warning: .*GPT.* 512 bytes.* 4096")
	quiet(b, b.Exec(large, device).Expect(testbed.OK))
}

func TestAFlagWithoutEffectIsHonouredOrNamed(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	b.Exec("--offload=always", "--allocated", "--rate=100Mb/s", src, b.Path(".img")).Expect(testbed.OK).Says("warning: .*--allocated", "warning: .*taken as bytes")
	b.Run(testbed.OK, "run", "--offload=never", "--synchronous", "-C4", "--compress=never", src, dst).Says("--connections.*no effect", "--compress has no effect")
	b.Run(testbed.OK, "verify", "--source", src).Says("warning: --source is not read")
	b.Run(testbed.OK, "resume", "--source", b.Clone(src)).Says("warning: --source is neither")
	b.Run(testbed.Differs, "resume", "--destination", b.Dense(MiB))
	b.Run(testbed.OK, "resume", "--destination", b.Clone(dst)).Says("from now on")
	b.Run(testbed.OK, "verify", "--source", b.Clone(src)).Says("warning: .*as with --compare")
	b.Run(testbed.Differs, "verify", "--source", b.Dense(MiB))
	b.Run(testbed.OK, "sync", "--offload=always", "--destination-is-zero").Says("--offload always has no effect", "--destination-is-zero has no effect")
}
