package layout

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// shell runs a script in a folder that has "raw", a disk with holes whose size is no
// multiple of a cluster, and returns the file "image" that it makes.
func shell(t *testing.T, script string) (image []byte, dir string) {
	t.Helper()
	dir = t.TempDir()
	raw, random := make([]byte, 2<<20+70<<10+sectorBytes), rand.New(rand.NewPCG(1, 2))
	for i := range 100 << 10 {
		raw[i], raw[len(raw)-1-i] = 'a'+byte(random.IntN(16)), 'A'+byte(random.IntN(16))
	}
	if err := os.WriteFile(dir+"/raw", raw, 0o600); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, out)
	}
	return must(os.ReadFile(dir + "/image")), dir
}

func isFlawed(t *testing.T, format string, image []byte) bool {
	t.Helper()
	_, err := Check(t.Context(), format, bytes.NewReader(image), int64(len(image)))
	if _, flawed := errors.AsType[Flaw](err); err != nil && !flawed {
		t.Fatal(err)
	}
	return err != nil
}

const convert = "qemu-img convert raw image -O "

// QEMU is the judge: the shortest file that is passed must still give the right disk.
func TestAnImageIsPassedOnlyIfItHasAllItsData(t *testing.T) {
	for _, kind := range []string{
		"qcow2", "qcow2 -o compat=0.10", "qcow2 -o cluster_size=512,refcount_bits=1", "qcow2 -o cluster_size=4k,refcount_bits=64",
		"qcow2 -o extended_l2=on", "qcow2 -o preallocation=metadata", "qcow2 -c", "qcow2 -c -o compression_type=zstd",
		"vmdk", "vmdk -o zeroed_grain=on", "vmdk -o subformat=streamOptimized",
		"vdi", "vdi -o static=on", "vhdx -o block_size=1M",
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			format, _, _ := strings.Cut(kind, " ")
			image, dir := shell(t, convert+kind)
			if isFlawed(t, format, image) {
				t.Fatal("the whole image is refused")
			}
			shortest := len(image)
			try := func(size int) {
				// A qcow2 may end after any sector of its last cluster.
				lawful := format == "qcow2" && size%sectorBytes == 0 && len(image)-size < 64<<10
				if size < shortest && !lawful && !isFlawed(t, format, image[:size]) {
					shortest = size
				}
			}
			for size := 4096; size < len(image); size += max(4096, len(image)>>20<<14) {
				try(size)
				try(size + 77)
			}
			for step := 1 << 20; step > 0; step /= 2 {
				try(max(shortest-step, 4096))
			}
			if err := os.Truncate(dir+"/image", int64(shortest)); err != nil {
				t.Fatal(err)
			}
			if out, err := exec.Command("qemu-img", "compare", "-f", "raw", "-F", format, dir+"/raw", dir+"/image").CombinedOutput(); err != nil {
				t.Errorf("%d of %d bytes are passed: %s", shortest, len(image), out)
			}
		})
	}
}

func TestSoundImagesOfOddShapesArePassed(t *testing.T) {
	const create = "qemu-img create -q -f "
	for _, script := range []string{
		create + "qcow2 image 0", create + "qcow2 image 1T", create + "vmdk image 1G", create + "vdi image 1G",
		create + "vhdx image 5G", create + "vpc image 1G", create + "vpc -o subformat=fixed image 1M; truncate -s -1 image",
		create + "qcow2 -o extended_l2=on image 1G; qemu-io -c 'write 4k 512' image",
		create + "qcow2 -o extended_l2=on,preallocation=metadata image 1000k",
		create + "qcow2 image 1G; qemu-io -c 'write -c 0 64k' image",
		create + "vmdk -o subformat=streamOptimized image 1G; qemu-io -c 'write 0 64k' image",
		create + "qcow2 -o data_file=data image 1G; qemu-io -c 'write 900M 4k' image",
		create + "qcow2 image 1G; qemu-io -c 'write 0 4k' image; truncate -s -60k image; qemu-img check image",
		create + "qcow2 image 1G; qemu-io -c 'write 0 128k' -c 'write -z 0 128k' image; truncate -s -128k image",
		create + "qcow2 image 1G; qemu-io -c 'write 0 128k' image; qemu-img snapshot -c old image; qemu-img bitmap --add image new",
		create + "vmdk -o zeroed_grain=on image 1M; qemu-io -c 'write -z 0 1M' image",
	} {
		image, _ := shell(t, script)
		if format := strings.Fields(script)[4]; isFlawed(t, format, image) {
			t.Errorf("refused: %s", script)
		}
	}
}

func TestCutsThatQEMUsOwnChecksMissAreFound(t *testing.T) {
	for script, format := range map[string]string{
		"qemu-img create -q -f vhdx -o block_size=1M,block_state_zero=on image 5G; qemu-io -c 'write 5119M 1M' image; truncate -s -4k image": "vhdx",
		convert + "vpc; truncate -s -513 image": "vpc",
		// The reference counts are out of date, and know nothing of the last cluster.
		"qemu-img create -q -f qcow2 -o lazy_refcounts=on image 1G; qemu-io -c 'write 0 64k' image; " +
			"qemu-io -t writethrough -c 'write 64k 64k' -c 'sigraise 9' image || truncate -s -64k image": "qcow2",
	} {
		if image, _ := shell(t, script); !isFlawed(t, format, image) {
			t.Errorf("passed: %s", script)
		}
	}
}

type countingReader struct {
	io.ReaderAt
	reads int
}

func (r *countingReader) ReadAt(p []byte, offset int64) (int, error) {
	r.reads++
	return r.ReaderAt.ReadAt(p, offset)
}

func TestALargeImageTakesFewReads(t *testing.T) {
	for format, script := range map[string]string{
		"qcow2": `qemu-img create -q -f qcow2 image 64G; seq -f 'write %gG 4k' 0 63 | qemu-io -t unsafe image`,
		"vmdk":  "qemu-img create -q -f vmdk image 64G",
	} {
		image, _ := shell(t, script)
		r := &countingReader{ReaderAt: bytes.NewReader(image)}
		if _, err := Check(t.Context(), format, r, int64(len(image))); err != nil || r.reads > 16 {
			t.Errorf("%s: %d reads, error %v", format, r.reads, err)
		}
	}
}

// lateContext ends once it has been asked so many times.
type lateContext struct {
	context.Context
	left int
}

func (c *lateContext) Err() error {
	if c.left--; c.left < 0 {
		return context.DeadlineExceeded
	}
	return nil
}

func TestTheContextEndsAWalkThatNeedsNoReads(t *testing.T) {
	image, _ := shell(t, "qemu-img create -q -f qcow2 image 1T; qemu-io -c 'write 0 4k' image")
	top := image[be.Uint64(image[40:]):]
	for i := range be.Uint32(image[36:]) {
		copy(top[8*i:], top[:8]) // the same table, again and again
	}
	image[79] |= qcow2Dirty
	if _, err := Check(&lateContext{t.Context(), 20}, "qcow2", bytes.NewReader(image), int64(len(image))); !errors.Is(err, context.DeadlineExceeded) {
		t.Error(err)
	}
}

func TestDamagedTablesCauseNoPanic(t *testing.T) {
	for _, kind := range []string{"qcow2 -c -o cluster_size=4k", "qcow2 -o extended_l2=on,cluster_size=16k", "vmdk -o subformat=streamOptimized", "vdi", "vpc", "vhdx -o block_size=1M"} {
		format, _, _ := strings.Cut(kind, " ")
		image, _ := shell(t, convert+kind)
		// The bytes that matter lie near those that are set, at the start of a sector.
		var places []int
		for at := 0; at < min(len(image), 4<<20) && len(places) < 12; at += sectorBytes {
			if !bytes.Equal(image[at:at+16], make([]byte, 16)) {
				places = append(places, at)
			}
		}
		random, flawed := rand.New(rand.NewPCG(3, 4)), 0
		for range 400 {
			at := places[random.IntN(len(places))] + random.IntN(sectorBytes>>random.IntN(4))
			old := image[at]
			if image[at] = []byte{0, 1, 0x7f, 0xff}[random.IntN(4)]; isFlawed(t, format, image[:len(image)-random.IntN(2)*(len(image)/2+1)]) {
				flawed++
			}
			image[at] = old
		}
		if flawed == 0 {
			t.Errorf("%s: no damage was found", kind)
		}
	}
}
