package blkhash

import (
	"encoding/binary"
	"encoding/hex"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
)

func plainly(kind journal.Hash, data []byte) string {
	outer := algorithms[kind.Algorithm]()
	for piece := range slices.Chunk(data, int(kind.BlockSize)) {
		inner := algorithms[kind.Algorithm]()
		inner.Write(piece)
		outer.Write(inner.Sum(nil))
	}
	outer.Write(binary.LittleEndian.AppendUint64(nil, uint64(len(data))))
	return hex.EncodeToString(outer.Sum(nil))
}

func TestAnyGridZeroesAndRestartsGiveThePlainHash(t *testing.T) {
	names := slices.Sorted(maps.Keys(algorithms))
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		job := &journal.Job{BlockSize: 16 << 10, Length: r.Int64N(200 << 10)}
		job.Disks[1].Offset = r.Int64N(2) * r.Int64N(job.BlockSize)
		recorded, data := journal.Hash{Algorithm: names[r.IntN(len(names))], BlockSize: 64 << r.IntN(12)}, make([]byte, job.Length)
		for recorded.Owed() {
			h, err := Open(job, recorded)
			if err != nil {
				t.Fatal(err)
			}
			if end := job.Blocks().End; h.Next < end && r.IntN(2) == 0 {
				for h.Zeroes(journal.Span{Start: h.Next, End: min(h.Next+1+r.Int64N(6), end)}); h.HasZeroes(); {
					h.TakeZeroes()
				}
			} else if h.Next < end {
				bytes := job.Bytes(block.One(h.Next))
				data[bytes.Start+r.Int64N(bytes.Len())] = 1
				h.Take(data[bytes.Start:bytes.End])
			}
			recorded = h.Record()
		}
		if want := plainly(recorded, data); recorded.Sum != want {
			t.Fatalf("seed %d: got %s, want %s", seed, recorded.Sum, want)
		}
	}
}

func TestARecordThatMakesNoSenseIsAnError(t *testing.T) {
	job := &journal.Job{BlockSize: 16 << 10, Length: 1 << 20}
	for _, recorded := range []journal.Hash{
		{Algorithm: "crc", BlockSize: 512}, {Algorithm: "md5"}, {Algorithm: "md5", BlockSize: 512, Next: 1, State: "short"},
	} {
		if _, err := Open(job, recorded); err == nil {
			t.Errorf("%+v is taken", recorded)
		}
	}
}
