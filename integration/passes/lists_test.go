package passes

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

const poolBlock = 64 * KiB

// thinDelta has thin_delta compare two volumes, which map their blocks to those of a pool.
func thinDelta(b *testbed.Bed, volumes [2]map[int64]int64, flags ...string) string {
	b.Helper()
	pool := `<superblock uuid="" time="0" transaction="0" data_block_size="128" nr_data_blocks="4096">`
	for i, volume := range volumes {
		pool += fmt.Sprintf(`<device dev_id="%d" mapped_blocks="%d" transaction="0" creation_time="0" snap_time="0">`, i+1, len(volume))
		for block := range int64(4096) {
			if place, mapped := volume[block]; mapped {
				pool += fmt.Sprintf(`<single_mapping origin_block="%d" data_block="%d" time="0"/>`, block, place)
			}
		}
		pool += "</device>"
	}
	metadata := b.Blank(8 * MiB)
	b.Tool("/usr/sbin/thin_restore", "-q", "-i", b.File(".xml", pool+"</superblock>"), "-o", metadata)
	return b.Tool("/usr/sbin/thin_delta", append(flags, "--snap1", "1", "--snap2", "2", metadata)...)
}

// withInput runs a verb that has text on its standard input.
func withInput(b *testbed.Bed, text string, args ...string) *testbed.Process {
	cmd := b.Command(testbed.Binary(), append(args, "--journal", b.Journal)...)
	cmd.Stdin = strings.NewReader(text)
	return b.Launch(cmd)
}

func asWindowsSavesIt(text string) string {
	saved := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(text, "\n", "\r\n"))) {
		saved = append(saved, byte(unit), byte(unit>>8))
	}
	return string(saved)
}

func TestEachKindOfListBringsOverItsChangesAlone(t *testing.T) {
	b := testbed.Parallel(t)
	// The disk ends halfway through pool block 128. Block 17 is rewritten, 50 discarded and 128 new.
	c := fixture.FinishedCopy(b, 128*poolBlock+32*KiB)
	volumes := [2]map[int64]int64{{17: 1, 50: 2}, {17: 3, 128: 4}}
	for block := range int64(32) {
		volumes[0][64+block], volumes[1][64+block] = 100+block, 100+block
	}
	for _, list := range []struct{ kind, text string }{
		{"thin_delta", thinDelta(b, volumes)},
		{"thin_delta --verbose", thinDelta(b, volumes, "--verbose")},
		{"rbd's JSON", `[{"offset":1114112,"length":65536,"exists":"true"},{"offset":3276800,"length":65536,"exists":"false"},` +
			`{"offset":8388608,"length":32768,"exists":"true"}]`},
		{"rbd's table", "Offset   Length  Type\n1114112  65536   data\n3276800  65536   zero\n8388608  32768   data\n"},
		{"a map", "0x808000 ?\n0 0x110000 ?\n0x110000 0x10000 +\n0x120000 0x200000 ?\n0x320000 0x10000 +\n0x330000 0x4D0000 ?\n0x800000 0x8000 +\n"},
		{"lines", asWindowsSavesIt("Offset;Length\n8M;32K\n0x320000;64K\n1114112;40000\n1130000;49648\n")},
	} {
		b.Logf("%s", list.kind)
		b.Poke(c.Src, 17*poolBlock, b.Noise(poolBlock))
		b.Poke(c.Src, 128*poolBlock, b.Noise(32*KiB))
		discarded := make([]byte, poolBlock)
		if slices.Equal(discarded, b.Peek(c.Src, 50*poolBlock, poolBlock)) {
			discarded = b.Noise(poolBlock) // so that every list has a change there to miss
		}
		b.Poke(c.Src, 50*poolBlock, discarded)
		read, written := c.In.Carried(testbed.ToClient), c.Out.Carried(testbed.ToServer)
		b.Run(testbed.OK, "sync", "--changed", b.File(".list", list.text))
		read, written = c.In.Carried(testbed.ToClient)-read, c.Out.Carried(testbed.ToServer)-written
		if read > 3*MiB || written > 240*KiB {
			b.Errorf("%s: %d bytes were read and %d written for 160 KiB", list.kind, read, written)
		}
		b.Same(c.Src, c.Dst)
	}
	b.Run(testbed.OK, "verify")
}

func TestAListMayComeFromStandardInput(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	b.Spoil(c.Src, 2*MiB+5)
	unchanged := b.Watch(c.Dst)
	withInput(b, "[]", "sync", "--changed", "-").Expect(testbed.OK)
	withInput(b, "", "sync", "--changed", "-").Expect(testbed.Refused).Says("empty")
	unchanged()
	withInput(b, "2097157 1\n", "sync", "--changed", "-").Expect(testbed.OK)
	b.Same(c.Src, c.Dst)

	b.Spoil(c.Src, 3*MiB)
	withInput(b, "3M 1\n", "sync", "--detach", "--changed", "-").Expect(testbed.OK)
	b.Run(testbed.OK, "status", "--wait")
	b.Same(c.Src, c.Dst)
}

func TestARefusedListLeavesTheJobAndTheDiskAsTheyWere(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	b.Spoil(c.Src, 0)
	before, unchanged := b.Status(), b.Watch(c.Dst)
	refusals := [][2]string{
		{"", "empty"},
		{"0 4096\n8192 40", "line 2.*cut off"},
		{`[{"offset":0,"length":4096},{"offset":81`, "entry 2.*cut off"},
		{"Permission denied\n", "line 1"},
		{"0 4096\n\n4M 1\n8192 1\n", "line 3"},
	}
	for _, refusal := range refusals {
		b.Run(testbed.Refused, "sync", "--changed", b.File(".list", refusal[0])).Says(refusal[1])
	}
	b.Run(testbed.Refused, "sync", "--changed", "absent.list").Says("absent.list")
	unchanged()
	after := b.Status()
	if after.Source, after.Destination = before.Source, before.Destination; !reflect.DeepEqual(before, after) {
		b.Errorf("the job was\n%+v\nand is\n%+v", before, after)
	}
	// A refusal leaves no doubt behind that would have the next list read everything.
	c.Moves(1, 0, testbed.OK, "sync", "--changed", b.File(".list", "0 4096\n"))
	b.Same(c.Src, c.Dst)

	b.Journal = b.Path(".job")
	unchanged = b.Watch(c.Dst)
	for _, refusal := range refusals {
		b.Run(testbed.Refused, "run", "--used", b.File(".list", refusal[0]), c.Src, c.Dst).Says(refusal[1])
	}
	unchanged()
	b.Run(testbed.NoJob, "status")
}

func TestResumeNeedsNoFileOfAList(t *testing.T) {
	t.Parallel()
	for name, kill := range map[string]func(*fixture.Copy, string){
		"after a write":    func(c *fixture.Copy, list string) { killAfterAWrite(c, 2*MiB, "--changed", list) },
		"while connecting": func(c *fixture.Copy, list string) { killWhileConnecting(c, "sync", "--changed", list) },
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := fixture.FinishedCopy(b, 16*MiB)
			b.Poke(c.Src, 2*MiB, b.Noise(3*MiB))
			b.Spoil(c.Src, 15*MiB)
			list := b.File(".list", "15M 4K\n2M 3M\n")
			kill(c, list)
			b.Must(os.Remove(list))
			read := c.In.Carried(testbed.ToClient)
			b.Run(testbed.OK, "resume")
			if read = c.In.Carried(testbed.ToClient) - read; read > 6*MiB {
				b.Errorf("resume read %d bytes, as if it had no list", read)
			}
			b.Same(c.Src, c.Dst)
			b.Run(testbed.OK, "verify")
		})
	}
}

func TestThePlainSyncAfterAListFindsWhatItMissed(t *testing.T) {
	t.Parallel()
	for name, listed := range map[string]func(c *fixture.Copy, list string){
		"at once": func(c *fixture.Copy, list string) { c.Run(testbed.OK, "sync", "--changed", list) },
		"after more lists": func(c *fixture.Copy, list string) {
			for _, list := range []string{list, c.File(".list", "[]"), list} {
				c.Run(testbed.OK, "sync", "--changed", list)
			}
		},
		"after a comparison": func(c *fixture.Copy, list string) {
			c.Run(testbed.OK, "sync", "--changed", list)
			c.Run(testbed.Differs, "verify", "--compare")
		},
		"onto a file": func(c *fixture.Copy, list string) {
			c.Run(testbed.OK, "sync", "--changed", list, "--destination", c.Dst)
		},
		"in a new job": func(c *fixture.Copy, list string) {
			c.Run(testbed.OK, "forget")
			c.Run(testbed.OK, "sync", "--changed", list, c.In.URI, c.Out.URI)
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := fixture.FinishedCopy(b, 4*MiB)
			// The second shares its block with the one that is listed.
			for _, offset := range []int64{MiB, MiB + 512*KiB, 3 * MiB} {
				b.Spoil(c.Src, offset)
			}
			listed(c, b.File(".list", "1M 4K\n"))
			b.SameIn(c.Src, c.Dst, [2]int64{MiB, 4 * KiB})
			// A new job samples what is not listed, and may notice.
			if name != "in a new job" && slices.Equal(b.Peek(c.Src, 3*MiB, 1), b.Peek(c.Dst, 3*MiB, 1)) {
				b.Errorf("the list was not followed")
			}
			b.Run(testbed.OK, "sync")
			b.Same(c.Src, c.Dst)
			b.Run(testbed.OK, "verify")
		})
	}
}

// mappedFileSystem returns an ext4 image whose free space is noise, partclone's
// map of it, and the image as it would be with zeroes there.
func mappedFileSystem(b *testbed.Bed) (image, domain, want string) {
	b.Helper()
	image, domain, want = b.Dense(32*MiB), b.Path(".map"), b.Blank(32*MiB)
	files := b.Path(".files")
	b.Must(os.Mkdir(files, 0o700))
	b.Must(os.Rename(b.Dense(MiB+100), filepath.Join(files, "kept")))
	b.Tool("/usr/sbin/mkfs.ext4", "-qF", "-b", "1024", "-O", "^has_journal", "-E", "nodiscard", "-d", files, image)
	b.Tool("/usr/sbin/partclone.ext4", "-q", "-L", b.Path(".log"), "--domain", "-s", image, "-O", domain)
	b.Tool("/usr/sbin/partclone.ext4", "-q", "-L", b.Path(".log"), "--dev-to-dev", "-s", image, "-O", want)
	b.Must(os.Truncate(want, 32*MiB))
	return image, domain, want
}

func TestWhatIsNotUsedCountsAsZeroFromThenOn(t *testing.T) {
	b := testbed.Parallel(t)
	image, domain, want := mappedFileSystem(b)
	in, dst := b.Link(b.Source(image), testbed.Shape{}), b.Dense(32*MiB)
	b.Run(testbed.OK, "run", "--used", domain, in.URI, b.Export(dst).URI)
	if read := in.Carried(testbed.ToClient); read > 12*MiB {
		b.Errorf("%d bytes were read, which takes in free space", read)
	}
	b.Must(os.Remove(domain))
	b.Same(want, dst)
	b.Tool("/usr/sbin/e2fsck", "-fn", dst)

	const free = 31 * MiB
	b.Spoil(image, free)
	b.Run(testbed.OK, "verify")
	b.Run(testbed.OK, "verify", "--compare")
	b.Run(testbed.OK, "verify", "--compare", "--no-extents")
	b.Spoil(image, 100)
	b.Spoil(want, 100)
	b.Run(testbed.OK, "sync")
	b.Same(want, dst)

	b.Spoil(dst, free)
	b.Run(testbed.Differs, "verify", "--compare")
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(want, dst)
}

func TestAKilledCopyOfWhatIsUsedGoesOnWithoutTheFile(t *testing.T) {
	b := testbed.Parallel(t)
	c, list := fixture.PlainCopy(b), b.File(".list", "1000 12M\n15M 1\n")
	want := b.Blank(c.Bytes)
	b.Poke(want, 1000, b.Peek(c.Src, 1000, 12*MiB))
	b.Poke(want, 15*MiB, b.Peek(c.Src, 15*MiB, 1))
	c.Hold("--used", list).Crash()
	b.Must(os.Remove(list))
	b.Run(testbed.OK, "resume")
	b.Same(want, c.Dst)
}

func TestClientsReadZeroesWhereNothingIsUsed(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"on access": {"--no-background"}, "in the background": nil} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			image, domain, want := mappedFileSystem(b)
			dst, seen, uri := b.Dense(32*MiB), b.Path(".img"), testbed.UnixURI(b.Path(".sock"))
			p := b.Start("serve", append(flags, "--used", domain, "--listen", uri, b.Source(image).URI, b.Export(dst).URI)...)
			b.AwaitExport(p, uri)
			b.Tool("nbdcopy", "--no-extents", uri, seen)
			b.Same(want, seen)
			b.AwaitConfirmed(p, 32*MiB)
			b.Same(want, dst)
		})
	}
}

func TestAListOfMoreRunsThanAreHeldAtOnceIsCopiedInStretches(t *testing.T) {
	b := testbed.Parallel(t)
	const runs = 150_000
	src, dst := b.Blank(3*runs*MiB), b.Path(".img")
	b.Run(testbed.OK, "run", "--offload=never", src, dst)
	var list strings.Builder
	for n := range int64(runs) {
		fmt.Fprintln(&list, 3*n*MiB, 4*KiB)
	}
	changed := [][2]int64{{0, 4 * KiB}, {3 * 131_072 * MiB, 4 * KiB}, {3 * 131_073 * MiB, 4 * KiB}, {3 * (runs - 1) * MiB, 4 * KiB}}
	for _, r := range changed {
		b.Poke(src, r[0], b.Noise(r[1]))
	}
	b.Run(testbed.OK, "sync", "--changed", b.File(".txt", list.String()))
	b.SameIn(src, dst, changed...)
	b.Run(testbed.OK, "resume").Says("already complete")
}
