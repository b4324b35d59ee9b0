package block

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"nbdcpy/journal"
)

const size = 64 << 10

func TestABufferThatIsReusedHoldsTheDataAndZeroesElsewhere(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	b, whole := Buffer{Memory: bytes.Repeat([]byte{9}, size), Origin: size, Dirty: All}, journal.Span{Start: size, End: 2 * size}
	for range 500 {
		data, disk := Mask(r.Uint64()&r.Uint64()&r.Uint64()), make([]byte, size)
		for i := range MaskBits {
			if data>>i&1 != 0 {
				disk[i*size/MaskBits+r.IntN(size/MaskBits)] = 1
			}
		}
		b.Fill(whole, data, func(run journal.Span) { copy(b.At(run), disk[run.Start-size:]) })
		if !bytes.Equal(b.Memory, disk) {
			t.Fatalf("mask %x leaves other bytes", data)
		}
		if w := b.FindWitness(whole, Sum(disk)); (w.Sum == journal.Sum{}) != (data == 0) {
			t.Fatalf("mask %x has the witness %v", data, w)
		}
	}
}

func TestTheRunsOfABlockMakeTheDestinationEqualToIt(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 0))
	for range 500 {
		b, disk := Buffer{Memory: make([]byte, size)}, make([]byte, size)
		rules := Rules{Grain: 512 << r.IntN(6), Data: All, Present: Mask(r.Uint64()), Durable: new(Pages), Detect: true, CanZero: r.IntN(2) == 0}
		for i := range MaskBits {
			disk[i*size/MaskBits] = byte(rules.Present >> i & 1)
		}
		for range 3 {
			b.Memory[r.IntN(size)] = 7
		}
		var written int64
		b.Cut(journal.Span{End: size}, &rules, func(action Action, run journal.Span) {
			if clear(disk[run.Start:run.End]); action == Write {
				written += int64(copy(disk[run.Start:], b.At(run)))
			}
		})
		if !bytes.Equal(disk, b.Memory) || rules.CanZero && written > 3*rules.Grain {
			t.Fatalf("%+v: wrote %d bytes, or the wrong ones", rules, written)
		}
	}
}
