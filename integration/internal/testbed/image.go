package testbed

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"io"
	"os"
)

func (b *Bed) open(path string, flags int) *os.File {
	b.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	b.Must(err)
	return file
}

func (b *Bed) close(file *os.File) { b.Must(file.Close()) }

// Noise returns seeded bytes that do not compress.
func (b *Bed) Noise(length int64) []byte {
	data := make([]byte, length)
	b.scramble(data)
	return data
}

// scramble uses AES for its speed, which the race detector does not slow.
func (b *Bed) scramble(data []byte) {
	key := make([]byte, aes.BlockSize)
	for i := range key {
		key[i] = byte(b.Rand.Uint32())
	}
	block, err := aes.NewCipher(key)
	b.Must(err)
	cipher.NewCTR(block, key).XORKeyStream(data, data)
}

// Blank returns an image that is one hole.
func (b *Bed) Blank(size int64) string {
	b.Helper()
	path := b.Path(".img")
	file := b.open(path, os.O_WRONLY|os.O_CREATE)
	defer b.close(file)
	b.Must(file.Truncate(size))
	return path
}

// Dense returns an image that is all noise.
func (b *Bed) Dense(size int64) string {
	b.Helper()
	path := b.Blank(size)
	file := b.open(path, os.O_WRONLY)
	defer b.close(file)
	data := make([]byte, min(size, MiB))
	for at := int64(0); at < size; at += MiB {
		b.scramble(data)
		_, err := file.Write(data[:min(MiB, size-at)])
		b.Must(err)
	}
	return path
}

// Sparse returns a hole with this many islands of 1 MiB of noise, each at a
// random place in its own share of the image.
func (b *Bed) Sparse(size int64, islands int) string {
	b.Helper()
	path, share := b.Blank(size), size/MiB/int64(islands)
	for i := range int64(islands) {
		b.Poke(path, (i*share+b.Rand.Int64N(share))*MiB, b.Noise(MiB))
	}
	return path
}

// Mixed returns an image of unaligned runs from 512 bytes to 4 MiB: half of
// them holes, a quarter noise and a quarter written zeroes. It starts and ends
// with noise.
func (b *Bed) Mixed(size int64) string {
	b.Helper()
	path := b.Blank(size)
	for at, n := int64(0), int64(0); at < size; at += n {
		scale := int64(512) << b.Rand.IntN(13)
		n = min(size-at, scale+b.Rand.Int64N(scale))
		switch b.Rand.IntN(4) {
		case 0:
			b.Poke(path, at, b.Noise(n))
		case 1:
			b.Poke(path, at, make([]byte, n))
		}
	}
	edge := min(size, 5000)
	b.Poke(path, 0, b.Noise(edge))
	b.Poke(path, size-edge, b.Noise(edge))
	return path
}

// Clone returns a sparse copy of an image.
func (b *Bed) Clone(path string) string {
	b.Helper()
	clone := b.Path(".img")
	b.Tool("cp", "--sparse=always", path, clone)
	return clone
}

// Poke writes into an image.
func (b *Bed) Poke(path string, offset int64, data []byte) {
	b.Helper()
	file := b.open(path, os.O_WRONLY)
	defer b.close(file)
	_, err := file.WriteAt(data, offset)
	b.Must(err)
}

// Peek reads from an image, as far as its end.
func (b *Bed) Peek(path string, offset, length int64) []byte {
	b.Helper()
	file := b.open(path, os.O_RDONLY)
	defer b.close(file)
	data := make([]byte, length)
	n, err := file.ReadAt(data, offset)
	if !errors.Is(err, io.EOF) {
		b.Must(err)
	}
	return data[:n]
}

// Size is that of a file or a device.
func (b *Bed) Size(path string) int64 {
	b.Helper()
	file := b.open(path, os.O_RDONLY)
	defer b.close(file)
	size, err := file.Seek(0, io.SeekEnd)
	b.Must(err)
	return size
}

// Spoil changes one bit.
func (b *Bed) Spoil(image string, offset int64) {
	b.Poke(image, offset, []byte{b.Peek(image, offset, 1)[0] ^ 1})
}
