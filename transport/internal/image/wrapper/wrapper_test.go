package wrapper

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os/exec"
	"slices"
	"testing"
	"testing/iotest"
)

func text(size int) []byte {
	data, random := make([]byte, size), rand.New(rand.NewPCG(uint64(size), 0))
	for i := 0; i < size; i += 16 {
		data[i] = byte(random.Int())
	}
	return data
}

func pack(t testing.TB, data []byte, command string) []byte {
	t.Helper()
	cmd := exec.Command("sh", "-c", command)
	cmd.Stdin = bytes.NewReader(data)
	packed, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v", command, err)
	}
	return packed
}

func fileOf(kind Kind, packed []byte) *File {
	return &File{Source: Local(bytes.NewReader(packed), int64(len(packed))), Kind: kind, Start: (*exec.Cmd).Start}
}

func open(t *testing.T, f *File) *Disk {
	t.Helper()
	index, err := f.Index(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	d := f.Disk(t.Context(), index, recentBytes)
	t.Cleanup(d.Close)
	return d
}

// readAll goes by the Disk, in pieces.
func readAll(ctx context.Context, f *File) ([]byte, error) {
	index, err := f.Index(ctx)
	if err != nil {
		return nil, err
	}
	d := f.Disk(ctx, index, recentBytes)
	defer d.Close()
	return io.ReadAll(io.NewSectionReader(d, 0, min(index.Size, MaxRead)))
}

const (
	recentBytes = 2 * MaxRead
	skippable   = "\x50\x2a\x4d\x18\x03\x00\x00\x00abc"
	sizedZstd   = `f=$(mktemp); cat >"$f"; zstd -c1 "$f"; rm "$f"`
)

func TestEveryValidShapeIsReadAtAnyOffset(t *testing.T) {
	a, b := text(recentBytes+77), text(5<<20)
	whole, zeroes := slices.Concat(a, b), make([]byte, 70<<10)
	for name, f := range map[string]*File{
		"xz streams":    fileOf(XZ, slices.Concat(pack(t, a, "xz -0 --block-size=1MiB"), zeroes[:4], pack(t, nil, "xz"), pack(t, b, "xz -0 -C sha256"), zeroes)),
		"zstd frames":   fileOf(Zstd, slices.Concat([]byte(skippable), pack(t, a, sizedZstd), []byte(skippable), pack(t, b, sizedZstd), []byte(skippable))),
		"zstd of pipes": fileOf(Zstd, slices.Concat(pack(t, a, sizedZstd), pack(t, b, "zstd -1"))),
		"gzip members":  fileOf(Gzip, slices.Concat(pack(t, a, "gzip -1"), zeroes, pack(t, nil, "gzip"), pack(t, b, "gzip -1"), []byte("signed"))),
		"none":          fileOf(None, whole),
	} {
		t.Run(name, func(t *testing.T) {
			d, size := open(t, f), len(whole)
			if d.index.Size != int64(size) {
				t.Fatalf("the size is %d, not %d", d.index.Size, size)
			}
			for _, at := range []int{size - MaxRead, 0, len(a) - 5, 3 << 20, 1<<20 - 1, recentBytes - 9, size - 1, len(a)} {
				got := make([]byte, min(MaxRead, size-at))
				if _, err := d.ReadAt(got, int64(at)); err != nil || !bytes.Equal(got, whole[at:][:len(got)]) {
					t.Fatalf("wrong data at %d, with the error %v", at, err)
				}
			}
		})
	}
}

func TestNoCutAndNoWrongBytePassesForAnotherDisk(t *testing.T) {
	data := text(600)
	for kind, command := range map[Kind]string{Gzip: "gzip", XZ: "xz -0 --block-size=300", Zstd: sizedZstd} {
		packed := pack(t, data, command)
		for i := range packed {
			if _, err := readAll(t.Context(), fileOf(kind, packed[:i])); !errors.As(err, new(Damage)) {
				t.Fatalf("%s cut at %d gives %v", kind, i, err)
			}
			spoilt := slices.Concat(packed, packed)
			spoilt[len(packed)+i] ^= 0x10
			if got, err := readAll(t.Context(), fileOf(kind, spoilt)); !errors.As(err, new(Damage)) && !bytes.Equal(got, slices.Concat(data, data)) {
				t.Fatalf("%s spoilt at %d gives other data, and %v", kind, i, err)
			}
		}
	}
}

// stored is kept as it is by any compression, so only a checksum can tell of damage to it.
func stored() []byte {
	noise := make([]byte, 64<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	return noise
}

func TestAnEarlyPartIsOwedUntilItsChecksumHasHeld(t *testing.T) {
	const size = maxHeldBytes + 64<<10
	sound := pack(t, slices.Concat(stored(), make([]byte, maxHeldBytes)), sizedZstd)
	packed := slices.Concat(sound, sound, sound)
	packed[len(sound)+1000] ^= 1
	for name, read := range map[string]func(*Disk) error{
		"its last byte": func(d *Disk) error { return second(d.ReadAt(make([]byte, 1), 2*size-1)) },
		"a later part":  func(d *Disk) error { return second(d.ReadAt(make([]byte, 1), 2*size)) },
		"a check":       (*Disk).Check,
		"a check after an earlier part": func(d *Disk) error {
			return cmp.Or(second(d.ReadAt(make([]byte, 1), size-1)), d.Check())
		},
		"a check of a later reading, which is sound": func(d *Disk) error {
			later := fileOf(Zstd, slices.Concat(sound, sound, sound))
			later.Early = true
			again := later.Disk(t.Context(), d.index, recentBytes)
			defer again.Close()
			return again.Check()
		},
	} {
		f := fileOf(Zstd, packed)
		f.Early = true
		d := open(t, f)
		if _, err := d.ReadAt(make([]byte, 1), size); err != nil {
			t.Fatal(err)
		}
		if err := read(d); !errors.As(err, new(Damage)) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}

func TestAGuessIsRefutedOnlyByMoreData(t *testing.T) {
	frame := pack(t, make([]byte, maxHeldBytes+1), sizedZstd)
	for rest, want := range map[string]error{"": nil, skippable + string(pack(t, nil, "zstd")): nil, string(pack(t, text(1), "zstd")): ErrOutgrown} {
		f := fileOf(Zstd, append(slices.Clip(frame), rest...))
		f.Early = true
		index, err := f.Guess(t.Context())
		if err != nil || index.Size != maxHeldBytes+1 {
			t.Fatal(index, err)
		}
		d := f.Disk(t.Context(), index, recentBytes)
		if err := cmp.Or(second(d.ReadAt(make([]byte, 1), 0)), d.Check()); !errors.Is(err, want) {
			t.Errorf("with %q behind the frame, it gives %v", rest, err)
		}
		d.Close()
	}
}

func TestAFileGivesNoWrongByteWhicheverReadingIsSpoilt(t *testing.T) {
	noise := stored()
	small, large := slices.Concat(noise, make([]byte, 5<<20)), slices.Concat(noise, make([]byte, maxHeldBytes))
	for kind, command := range map[Kind]string{Gzip: "gzip -1", XZ: "xz -0 -T1", Zstd: sizedZstd} {
		a, b := pack(t, small, command), pack(t, large, command)
		packed, starts := slices.Concat(a, b, a), []int{0, len(small), len(small) + len(large)}
		for _, place := range []int{1000, len(a) + 1000} {
			spoilt := slices.Clone(packed)
			spoilt[place] ^= 1
			for bad, readings := 1, 1; bad <= readings+1; bad++ { // the last round spoils none
				f := fileOf(kind, packed)
				sound := f.Open
				readings = 0
				f.Open = func(ctx context.Context, start, end int64) io.ReadCloser {
					if start <= int64(place) && int64(place) < end {
						if readings++; readings == bad {
							return fileOf(kind, spoilt).Open(ctx, start, end)
						}
					}
					return sound(ctx, start, end)
				}
				err := readStarts(t, f, starts, noise)
				if err != nil && (bad > readings || !errors.As(err, new(Damage))) {
					t.Errorf("%s spoilt at %d in reading %d of %d gives %v", kind, place, bad, readings, err)
				} else if err != nil {
					readings = bad // a later one may follow
				}
			}
		}
	}
}

func readStarts(t *testing.T, f *File, starts []int, want []byte) error {
	index, err := f.Index(t.Context())
	if err != nil {
		return err
	}
	d, got := f.Disk(t.Context(), index, recentBytes), make([]byte, len(want))
	defer d.Close()
	for _, at := range starts {
		if _, err := d.ReadAt(got, int64(at)); err != nil {
			return err
		} else if !bytes.Equal(got, want) {
			t.Errorf("%s gives wrong data at %d", f.Kind, at)
		}
	}
	return nil
}

func second(_ int, err error) error { return err }

func TestASourceThatFailsIsNoDamage(t *testing.T) {
	lost := errors.New("lost")
	for kind, command := range map[Kind]string{Gzip: "gzip", XZ: "xz -0", Zstd: sizedZstd} {
		packed := pack(t, text(64<<10), command)
		for _, at := range []int{0, len(packed) / 2, len(packed)} {
			f := fileOf(kind, packed)
			f.Seeks, f.Open = false, func(context.Context, int64, int64) io.ReadCloser {
				return io.NopCloser(io.MultiReader(bytes.NewReader(packed[:at]), iotest.ErrReader(lost)))
			}
			if _, err := readAll(t.Context(), f); !errors.Is(err, lost) {
				t.Errorf("%s lost at %d gives %v", kind, at, err)
			}
		}
	}
}

func TestAWindowBeyondTheLimitIsRefused(t *testing.T) {
	if _, err := readAll(t.Context(), fileOf(Zstd, pack(t, text(99), "zstd --long=31"))); !errors.Is(err, errWindow) {
		t.Error(err)
	}
}

func FuzzAnIndexLiesWithinItsFile(f *testing.F) {
	f.Add(slices.Concat(pack(f, text(99), "xz -0 --block-size=50"), make([]byte, 8), pack(f, text(9), "xz -0")))
	f.Add(slices.Concat([]byte(skippable), pack(f, text(99), sizedZstd)))
	f.Add(append(pack(f, text(99), "gzip"), "\x00signed"...))
	f.Fuzz(func(t *testing.T, packed []byte) {
		for _, find := range []func(context.Context) (*Index, error){fileOf(XZ, packed).indexXZ, fileOf(Zstd, packed).indexZstd, fileOf(Zstd, packed).Guess, fileOf(Gzip, packed).Index} {
			index, err := find(t.Context())
			if err != nil && !errors.As(err, new(Damage)) {
				t.Fatal(err)
			}
			for i := 0; index != nil && i < len(index.parts); i++ {
				if p := index.parts[i]; p.offset < 0 || p.offset > index.start(i+1) || p.packed < 0 || p.packed+p.unpadded > int64(len(packed)) {
					t.Fatalf("part %d is %+v", i, p)
				}
			}
		}
	})
}
