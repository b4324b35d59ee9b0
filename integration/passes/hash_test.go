package passes

import (
	"crypto/md5"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"fmt"
	"hash"
	"os"
	"slices"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func blkhashWith(algorithm func() hash.Hash, size int, data []byte) string {
	outer := algorithm()
	for piece := range slices.Chunk(data, size) {
		inner := algorithm()
		inner.Write(piece)
		outer.Write(inner.Sum(nil))
	}
	outer.Write(binary.LittleEndian.AppendUint64(nil, uint64(len(data))))
	return fmt.Sprintf("%x\n", outer.Sum(nil))
}

func blkhash(b *testbed.Bed, image string) string {
	return blkhashWith(sha256.New, 64*KiB, b.Peek(image, 0, b.Size(image)))
}

func expectHash(b *testbed.Bed, got, want string) {
	b.Helper()
	if got != want {
		b.Errorf("the blkhash is %q, want %q", got, want)
	}
}

func contents(b *testbed.Bed, path string) string { return string(b.Peek(path, 0, b.Size(path))) }

func TestBlkhashOfEachKindAndOfARange(t *testing.T) {
	b := testbed.Parallel(t)
	expectHash(b, b.Exec("--blkhash", b.File(".img", "hello"), "null:").Expect(testbed.OK).Stdout(),
		"337355feb53a5309d5aba92796223c2c84ffab930e706c01fef573a2722545e6\n")
	src := b.Mixed(9*MiB + 5)
	data := b.Peek(src, 0, b.Size(src))
	for flag, want := range map[string]string{
		"md5/4k": blkhashWith(md5.New, 4*KiB, data), "SHA-512/4M": blkhashWith(sha512.New, 4*MiB, data), "512": blkhashWith(sha256.New, 512, data),
	} {
		expectHash(b, b.Exec("--blkhash="+flag, src, "null:").Expect(testbed.OK).Stdout(), want)
	}
	p := b.Exec("--blkhash", "--source-offset=77", "--destination-offset=5001", "--length=5000000", src, b.Path(".img")).Expect(testbed.OK)
	expectHash(b, p.Stdout(), blkhashWith(sha256.New, 64*KiB, data[77:][:5000000]))
	expectHash(b, b.Exec("--blkhash", b.Blank(0), "null:").Expect(testbed.OK).Stdout(), blkhashWith(sha256.New, 64*KiB, nil))
}

func TestBlkhashOfPipes(t *testing.T) {
	b := testbed.Parallel(t)
	for _, size := range []int64{3 * MiB, 2*MiB + 5} {
		src, dst, out := b.Mixed(size), b.Path(".img"), b.Path(".txt")
		b.Shell(fmt.Sprintf("cat %s | nbdcpy --blkhash-file %s - - | cat > %s", src, out, dst)).Expect(0)
		b.Same(src, dst)
		expectHash(b, contents(b, out), blkhash(b, src))
	}
}

func TestBlkhashGoesOnAfterAKillWithoutReadingAgain(t *testing.T) {
	b := testbed.Parallel(t)
	out := b.Path(".txt")
	c := fixture.Halfway(b, "--blkhash", "--blkhash-file", out).Crash()
	owed, read := c.Bytes-b.Status().ConfirmedBytes, c.In.Carried(testbed.ToClient)
	c.Process = b.Start("resume")
	c.Process.Expect(testbed.OK)
	if read = c.In.Carried(testbed.ToClient) - read; read > owed+c.Bytes/2 {
		t.Errorf("%d bytes were read for the %d that were owed", read, owed)
	}
	expectHash(b, contents(b, out), blkhash(b, c.Src))
	b.Must(os.Remove(out))
	b.Run(testbed.OK, "resume").Says("already complete")
	expectHash(b, contents(b, out), blkhash(b, c.Src))
}

func TestBlkhashIsRememberedForEachPassAndCanComeLate(t *testing.T) {
	for name, via := range map[string]fixture.Exporter{"file": fixture.ViaFile, "export": fixture.ViaNbdkit()} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src := b.Mixed(12 * MiB)
			b.Poke(src, 4*MiB, b.Noise(7*MiB))
			fixture.HeldRun(b, src, via(b, b.Blank(12*MiB))).Crash()
			expectHash(b, b.Run(testbed.OK, "resume", "--blkhash").Stdout(), blkhash(b, src))
			b.Spoil(src, 3*MiB)
			expectHash(b, b.Run(testbed.OK, "sync").Stdout(), blkhash(b, src))
			b.Spoil(src, 5*MiB)
			expectHash(b, b.Run(testbed.OK, "sync", "--changed", b.File(".txt", "5M 1\n")).Stdout(), blkhash(b, src))
			expectHash(b, b.Run(testbed.OK, "resume", "--blkhash=md5").Stdout(), blkhashWith(md5.New, 64*KiB, b.Peek(src, 0, 12*MiB)))
			expectHash(b, b.Run(testbed.OK, "sync", "--blkhash=false").Stdout(), "")
		})
	}
}

func TestBlkhashReadsNoHoles(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Sparse(256*MiB, 2)
	link := b.Link(b.Source(src), testbed.Shape{})
	expectHash(b, b.Exec("--blkhash", link.URI, "null:").Expect(testbed.OK).Stdout(), blkhash(b, src))
	if read := link.Carried(testbed.ToClient); read > b.Allocated(src)+MiB {
		t.Errorf("%d bytes were read", read)
	}
}

func TestABlkhashThatWouldBeLostIsRefusedAtOnce(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	defer b.Watch(src)()
	for cause, args := range map[string][]string{
		"one of md5":            {"--blkhash=crc32", src, dst},
		"power of two":          {"--blkhash=sha1/1000", src, dst},
		"share standard output": {"--blkhash", src, "-"},
		"one of the disks":      {"--blkhash-file", src, src, dst},
		"cannot be written":     {"--blkhash-file", b.Path("/absent/hash"), src, dst},
	} {
		b.Exec(args...).Expect(testbed.Refused).Says(cause)
	}
	if testbed.Exists(dst) {
		t.Error("the destination was made")
	}
}

func TestABlkhashIsNeverThatOfOnlyOneDisk(t *testing.T) {
	testbed.Case(t, "a damaged copy", func(b *testbed.Bed) {
		c := fixture.FinishedCopy(b, 3*MiB)
		c.SrcServer.Kill()
		expectHash(b, b.Run(testbed.OK, "resume", "--blkhash").Stdout(), blkhash(b, c.Src))
		b.Run(testbed.OK, "resume", "--blkhash=false")
		b.Spoil(c.Dst, 2*MiB-1)
		expectHash(b, b.Run(testbed.Differs, "resume", "--blkhash").Stdout(), "")
	})
	testbed.Case(t, "a list that misses a change", func(b *testbed.Bed) {
		c := fixture.FinishedCopy(b, 3*MiB)
		b.Spoil(c.Src, 2*MiB-1)
		b.Run(testbed.Differs, "sync", "--blkhash", "--changed", b.File(".txt", "0 1\n")).Says("differs from what was copied")
		expectHash(b, b.Run(testbed.OK, "resume").Stdout(), blkhash(b, c.Src))
		b.Same(c.Src, c.Dst)
	})
}
