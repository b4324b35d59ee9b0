package endpoints

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// piping starts run, with the file that it returns as its standard input.
func piping(b *testbed.Bed, args ...string) (*testbed.Process, *os.File) {
	b.Helper()
	out, in, err := os.Pipe()
	b.Must(err)
	defer out.Close()
	b.Cleanup(func() { in.Close() })
	cmd := b.Command(testbed.Binary(), append([]string{"run", "--journal", b.Journal}, args...)...)
	cmd.Stdin = out
	return b.Launch(cmd), in
}

func TestPipesCarryADiskInOrderOnEitherSide(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"through an export": `cat "$1" | nbdcpy - "$3" && nbdcpy "$3" - | cat >"$2"`,
		"into a file":       `cat "$1" | nbdcpy - "$2"`,
		"on both sides":     `cat "$1" | nbdcpy - - | cat >"$2"`,
		"redirected":        `nbdcpy - - <"$1" >"$2"`,
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			const size = 6*MiB + 333
			src, dst := b.Mixed(size), b.Dense(size+MiB)
			b.Shell(script, src, dst, b.Export(b.Dense(size)).URI).Expect(0).Says("cannot be resumed")
			if b.Same(src, dst); b.Size(dst) != size {
				b.Errorf("%d bytes arrived, want %d", b.Size(dst), size)
			}
		})
	}
}

func TestTheSourceOfAPipeStillReconnects(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(6*MiB), b.Path(".img")
	link := b.Link(b.Source(src), testbed.Shape{})
	link.CutAfter(testbed.ToClient, 3*MiB+5)
	b.Shell(`nbdcpy "$1" - | cat >"$2"`, link.URI, dst).Expect(0)
	if b.Same(src, dst); b.Size(dst) != 6*MiB || link.Connections() < 2 {
		b.Errorf("%d bytes arrived over %d connections", b.Size(dst), link.Connections())
	}
}

func TestAPipeThatCannotDeliverEverythingFails(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(4 * MiB)
	b.Shell(`nbdcpy "$1" - | head -c 1000 >/dev/null`, src).Expect(1).Says("destination")
	b.Shell(`cat "$1" | nbdcpy - "$2"`, src, b.Export(b.Blank(3*MiB)).URI).Expect(1).Says("destination")
}

func TestAPipedCopyFailsIfTheDestinationMayHaveLostWrites(t *testing.T) {
	b := testbed.Parallel(t)
	server := b.Volatile(b.Blank(16 * MiB))
	link := b.Link(server, testbed.Shape{})
	link.HoldAfter(testbed.ToServer, 3*MiB/2)
	p, in := piping(b, "--checkpoint=1h", "-C1", "-", link.URI)
	data := b.Noise(4 * MiB)
	go func() {
		_, _ = in.Write(data) // the reader may be gone
		in.Close()
	}()
	b.Await(p, "a write", func(s testbed.Status) bool { return s.WrittenBytes >= MiB })
	server.Restart()
	link.Cut()
	link.Release()
	p.Expect(1).Says("lost writes")
	b.Run(testbed.Refused, "resume").Says("pipe")
}

func TestASlowReaderBoundsWhatIsFetched(t *testing.T) {
	b := testbed.Parallel(t)
	link := b.Link(b.Nbdkit("pattern", "1G"), testbed.Shape{})
	out, in, err := os.Pipe()
	b.Must(err)
	defer out.Close()
	defer in.Close()
	cmd := b.Command(testbed.Binary(), "run", "--journal", b.Journal, "--queue-size=4M", link.URI, "-")
	cmd.Stdout = in
	b.Await(b.Launch(cmd), "a read", func(s testbed.Status) bool { return s.ReadBytes > 0 })
	// The queue, and a block that the pipe has begun to take.
	if b.Status(); link.Carried(testbed.ToClient) >= 6*MiB {
		b.Errorf("%d bytes were fetched for a reader that took none", link.Carried(testbed.ToClient))
	}
}

func TestNullReadsEverythingAndMakesNoFile(t *testing.T) {
	b := testbed.Parallel(t)
	link := b.Link(b.Source(b.Dense(4*MiB)), testbed.Shape{})
	b.Exec(link.URI, "null:").Expect(testbed.OK)
	if link.Carried(testbed.ToClient) < 4*MiB || testbed.Exists(filepath.Join(b.Dir, "null:")) {
		b.Errorf("%d bytes were read, or null: became a file", link.Carried(testbed.ToClient))
	}
	b.Exec("null:", b.Path(".img")).Expect(testbed.Refused)
}

func TestAnOffsetPastTheEndOfAPipeIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	b.Shell(`echo short | nbdcpy --source-offset 1M - "$1"`, b.Dense(MiB)).Expect(testbed.Refused)
}

func TestDestinationIsZeroSparesNeitherAPipeNorAReplacedFile(t *testing.T) {
	b := testbed.Parallel(t)
	src, used, piped := b.Blank(8*MiB), b.Dense(8*MiB), b.Path(".img")
	b.Poke(src, 2*MiB, b.Noise(MiB))
	b.Run(testbed.OK, "run", "--destination-is-zero", src, used)
	b.Same(src, used)
	b.Shell(`nbdcpy --destination-is-zero "$1" - | cat >"$2"`, src, piped).Expect(testbed.OK)
	if got, err := os.ReadFile(piped); err != nil || !bytes.Equal(got, b.Peek(src, 0, 8*MiB)) {
		t.Errorf("the pipe carried %d bytes that differ: %v", len(got), err)
	}
}

func TestAPipeThatCarriesAnImageOrArchiveIsCopiedAsBytesWithAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Dense(MiB)
	packed := func(command string) string {
		file := b.Path("")
		b.Shell(command+` "$1" >"$2"`, raw, file).Expect(0)
		return file
	}
	for format, file := range map[string]string{"qcow2": converted(b, raw, "qcow2"), "gzip": packed("gzip -1c"), "ova": packed("tar -cf -")} {
		dst := b.Path(".img")
		// The first bytes come apart from the rest.
		b.Shell(`{ head -c 2 "$1"; tail -c +3 "$1"; } | nbdcpy - "$2"`, file, dst).Expect(0).Says("give -f " + format + ".*in place of the pipe")
		b.Same(file, dst)
		if said := b.Shell(`nbdcpy -f raw - "$2" <"$1"`, file, dst).Expect(0).Output(); strings.Contains(said, "give -f") {
			b.Errorf("a warning in spite of -f raw: %s", said)
		}
	}
}

func TestLookingAtAPipesStartNeitherLosesNorTakesAByte(t *testing.T) {
	b := testbed.Parallel(t)
	const size = 8 * KiB
	src := b.Dense(size)
	for _, c := range [][2]int64{{0, 1}, {0, 1024}, {0, size}, {100, 100}, {1000, 100}, {1024, 5000}, {5000, 1}} {
		dst, rest, end := b.Path(".img"), b.Path(".img"), c[0]+c[1]
		b.Shell(`cat "$1" | { nbdcpy --source-offset "$4" --length "$5" - "$2" && cat >"$3"; }`, src, dst, rest, fmt.Sprint(c[0]), fmt.Sprint(c[1])).Expect(0)
		if !bytes.Equal(b.Peek(dst, 0, b.Size(dst)), b.Peek(src, c[0], c[1])) || b.Size(rest) != size-end {
			b.Errorf("offset and length %v: the copy differs, or %d bytes were left in the pipe", c, b.Size(rest))
		}
	}
	short, dst := b.File(".img", "short"), b.Path(".img")
	if b.Shell(`cat "$1" | nbdcpy - "$2"`, short, dst).Expect(0); string(b.Peek(dst, 0, b.Size(dst))) != "short" {
		b.Errorf("a pipe that ends within its first read has given %d bytes", b.Size(dst))
	}
}
