package wire

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"nbdcpy/transport/internal/driver"
)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func frameOf(t testing.TB, encoded []byte) *Frame {
	f, err := ReadFrame(bytes.NewReader(encoded))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func carrying(t testing.TB, payload []byte) *Frame {
	return frameOf(t, NewPacker(false).pack(Header{Type: Reply}, payload))
}

var prose = bytes.Repeat([]byte("a disk has much the same in it, over and over. "), 100)

func TestAPayloadComesBackAtEveryLevel(t *testing.T) {
	h := Header{Type: Request, Verb: Write, Flags: driver.FUA, Unit: 1, ID: 9, Floor: 8, Offset: 1 << 62, Length: 7}
	for level := range levels {
		p := NewPacker(true)
		p.tuner.level = level
		for _, plain := range [][]byte{nil, {1}, noise(MaxPayload), make([]byte, MaxPayload), noise(70_000), bytes.Repeat(prose, 20)} {
			encoded := p.pack(h, plain)
			f := frameOf(t, encoded)
			if got, err := f.Take(); err != nil || f.Header != h || !bytes.Equal(got, plain) {
				t.Errorf("level %d, %d bytes: %+v, %v", level, len(plain), f.Header, err)
			}
			if shrinks := level != none && len(plain) > 1 && plain[0] != noise(1)[0]; shrinks != (len(encoded) < len(plain)) {
				t.Errorf("level %d made %d bytes of %d", level, len(encoded), len(plain))
			}
		}
	}
}

func TestNoDamagedBitGivesOtherData(t *testing.T) {
	for _, compress := range []bool{false, true} {
		encoded := NewPacker(compress).pack(Header{Type: Reply, ID: 3}, prose[:600])
		for i := range len(encoded) * 8 {
			damaged := slices.Clone(encoded)
			damaged[i/8] ^= 1 << (i % 8)
			f, err := ReadFrame(bytes.NewReader(damaged))
			got := make([]byte, 600)
			if err == nil {
				err = f.Into(got)
			}
			// zstd has a few bits that mean nothing.
			if !errors.Is(err, driver.ErrProtocol) && (i/8 < headerBytes || !bytes.Equal(got, prose[:600])) {
				t.Fatalf("bit %d passes: %v", i, err)
			}
		}
	}
}

func TestACompressedPayloadCannotOutgrowItsRequest(t *testing.T) {
	for _, size := range []int{4095, 4097, MaxPayload, 8 * MaxPayload} {
		encoded := new(worker).encode(fast, bytes.Repeat([]byte{7}, size), make([]byte, headerBytes))
		seal(encoded, Header{Type: Reply}, bytes.Repeat([]byte{7}, 4096))
		room := make([]byte, 2*MaxPayload)
		if err := frameOf(t, encoded).Into(room[:4096]); !errors.Is(err, driver.ErrProtocol) || bytes.IndexByte(room[4096:], 7) >= 0 {
			t.Errorf("%d bytes passed for 4096: %v", size, err)
		}
	}
}

func TestAnErrorKeepsItsMarksAndLosesItsEscapes(t *testing.T) {
	err := DecodeError(carrying(t, EncodeError(driver.Markf(driver.ErrUnusable, "\x1b[2Jno: %w", syscall.ENOENT))))
	if !errors.Is(err, driver.ErrUnusable) || !errors.Is(err, fs.ErrNotExist) || errors.Is(err, driver.ErrBusy) || err.Error() != `\x1b[2Jno: no such file or directory` {
		t.Errorf("got %q", err)
	}
}

func TestSumsAreByUnitAndZeroForZeroes(t *testing.T) {
	data := slices.Concat(noise(4096), make([]byte, 4096), noise(4096), noise(5))
	sums := slices.Collect(slices.Chunk([]byte(Sums(data, 4096)), SumBytes))
	if zero := make([]byte, SumBytes); len(sums) != 4 || !bytes.Equal(sums[0], sums[2]) || !bytes.Equal(sums[1], zero) || bytes.Equal(sums[0], zero) {
		t.Errorf("got %x", sums)
	}
}

// On two cores, where fast takes 4 ns for a byte and data shrinks to a third.
func TestTheLevelFollowsTheLink(t *testing.T) {
	for linkRate, want := range map[float64]level{2e6: tight, 33e6: usual, 120e6: fast, 1e9: none} {
		tuner, now, spent := newTuner(2), time.Unix(0, 0), [levels]int{}
		for range 5000 {
			used, stored := tuner.level, MaxPayload
			if used != none {
				stored /= 3
			}
			onLink, took := float64(stored)/linkRate, MaxPayload*4e-9*effort[used]
			now = now.Add(time.Duration(max(onLink, took/1.5) * 1e9))
			tuner.note(now, used, MaxPayload, stored, time.Duration(took*1e9))
			spent[used]++
		}
		if spent[want] < 4750 {
			t.Errorf("at %.0f bytes a second, the levels took %v payloads; want nearly all at %d", linkRate, spent, want)
		}
	}
}

func TestCompressionComesBackAfterTheCPUHasBeenBusy(t *testing.T) {
	tuner, now := newTuner(2), time.Unix(0, 0)
	tuner.note(now, fast, MaxPayload, MaxPayload/3, 2*judgeAfter)
	if tuner.level != none {
		t.Fatalf("the level is %d while the CPU is busy", tuner.level)
	}
	for end := now.Add(2 * plainMemory); tuner.level == none; tuner.note(now, none, MaxPayload, MaxPayload, 0) {
		if now = now.Add(100 * time.Millisecond); now.After(end) {
			t.Fatal("it stays off on a slow link")
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(NewPacker(true).pack(Header{Type: Reply}, prose))
	f.Add(NewPacker(true).pack(Header{Type: Pulse}, nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) >= headerBytes { // so that the fuzzer gets past the header's checksum
			data = slices.Clone(data)
			order.PutUint32(data[56:], uint32(xxh3.Hash(data[:56])))
		}
		if frame, err := ReadFrame(bytes.NewReader(data)); err == nil {
			if plain, _ := frame.Take(); len(plain) != frame.PlainBytes || len(plain) > MaxPayload {
				t.Errorf("%d bytes for %d", len(plain), frame.PlainBytes)
			}
		}
	})
}

func FuzzPayloads(f *testing.F) {
	info := driver.LocalInfo(driver.File, 5)
	for _, seed := range [][]byte{EncodeInfo(&info), EncodeError(syscall.EIO), EncodeExtents([]driver.Extent{{Length: 5, Empty: true}}), Encode(Greeting{}), Encode(Terms{}), EncodeLook(driver.Completion{Sight: &driver.Sight{Custody: &driver.Custody{Tenures: make([]driver.Tenure, 2)}}})} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		payload = payload[:min(len(payload), MaxPayload)]
		_, _ = Decode[Greeting](carrying(t, payload))
		_, _ = Decode[Terms](carrying(t, payload))
		_, _ = Decode[Opening](carrying(t, payload))
		_, _ = DecodeTenure(carrying(t, payload))
		stamp, sight, _ := DecodeLook(carrying(t, payload), Lock)
		stamp, sight = cmp.Or(stamp, new(driver.Stamp)), cmp.Or(sight, new(driver.Sight))
		info, err := DecodeInfo(carrying(t, payload))
		if err == nil && (info.MinBlock < 1 || info.MaxRequest > MaxPayload) {
			t.Errorf("%+v passes", info)
		}
		for _, text := range []string{DecodeError(carrying(t, payload)).Error(), info.ID, info.Writer, info.BitmapFlaw, info.Identity.Name, info.Stamp.ID, stamp.ID, sight.Writer, sight.Identity.Host} {
			if driver.Printable(text) != text {
				t.Errorf("%q is not safe to show", text)
			}
		}
		extents, err := DecodeExtents(carrying(t, payload), 1<<40)
		left := int64(1 << 40)
		for i, e := range extents {
			if left -= e.Length; e.Length <= 0 || left < 0 || i > 0 && e.Empty == extents[i-1].Empty {
				t.Fatalf("%v passes", extents)
			}
		}
		if err == nil && len(extents) == 0 {
			t.Error("no extent passes")
		}
	})
}
