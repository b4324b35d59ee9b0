package wire

import (
	"cmp"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/zstd"
)

const (
	// maxWorkers bounds the payloads that are compressed at once, and so the encoders' memory.
	maxWorkers = 4
	// minCompressBytes is the shortest payload that is worth a try.
	minCompressBytes = 512
	// After a payload that did not shrink, the next is judged by this many pages first.
	samplePages, pageBytes = 4, 4096
)

func workers() int { return min(runtime.GOMAXPROCS(0), maxWorkers) }

// must is for constructors whose options are constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func lazyEncoder(level zstd.EncoderLevel) func() *zstd.Encoder {
	return sync.OnceValue(func() *zstd.Encoder {
		return must(zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(workers()),
			zstd.WithWindowSize(MaxPayload), zstd.WithEncoderCRC(false), zstd.WithLowerEncoderMem(true)))
	})
}

var encoders = [levels]func() *zstd.Encoder{
	fast: lazyEncoder(zstd.SpeedFastest), usual: lazyEncoder(zstd.SpeedDefault), tight: lazyEncoder(zstd.SpeedBetterCompression),
}

var decoder = sync.OnceValue(func() *zstd.Decoder {
	return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(workers()), zstd.WithDecodeAllCapLimit(true),
		zstd.WithDecoderMaxMemory(MaxPayload), zstd.WithDecoderMaxWindow(MaxPayload)))
})

// expand fills plain, and fails if stored stands for more or less than that.
func expand(plain, stored []byte) error {
	out, err := decoder().DecodeAll(stored, plain[:0:len(plain)])
	switch {
	case err != nil:
		return err
	case len(out) != len(plain):
		return errors.New("it has another length")
	case &out[0] != &plain[0]:
		copy(plain, out)
	}
	return nil
}

// Packer makes the frames for all connections to one peer.
type Packer struct {
	off      bool
	slots    chan struct{}
	stubborn atomic.Bool // the last payload did not shrink

	mu    sync.Mutex
	tuner tuner
}

// NewPacker returns a Packer that compresses where that pays, or never.
func NewPacker(compress bool) *Packer {
	return &Packer{off: !compress, slots: make(chan struct{}, workers()), tuner: newTuner(workers())}
}

// pack returns a frame in a Buffer.
func (p *Packer) pack(h Header, plain []byte) []byte {
	frame := Buffer(headerBytes + len(plain))
	if stored := p.shrink(frame[headerBytes:headerBytes], plain); stored != nil {
		frame = frame[:headerBytes+copy(frame[headerBytes:], stored)]
	} else {
		copy(frame[headerBytes:], plain)
	}
	seal(frame, h, plain)
	return frame
}

// shrink compresses plain, if it can into room. It returns nil where that does not pay.
func (p *Packer) shrink(room, plain []byte) (stored []byte) {
	if p.off || len(plain) < minCompressBytes {
		return nil
	}
	p.mu.Lock()
	level := p.tuner.level
	p.mu.Unlock()
	var took time.Duration
	if level != none {
		p.slots <- struct{}{}
		encoder, began := encoders[level](), time.Now()
		if !p.stubborn.Load() || promising(room, plain) {
			if stored = encoder.EncodeAll(plain, room); !shrank(stored, plain) {
				stored = nil
			}
			p.stubborn.Store(stored == nil)
		}
		took = time.Since(began)
		<-p.slots
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tuner.note(time.Now(), level, len(plain), cmp.Or(len(stored), len(plain)), took)
	return stored
}

func shrank(stored, plain []byte) bool { return len(stored) < len(plain)-len(plain)/32 }

// promising compresses a few pages from all over plain.
func promising(room, plain []byte) bool {
	stride := len(plain) / samplePages
	if stride < 2*pageBytes {
		return true
	}
	var sample [samplePages * pageBytes]byte
	for i := range samplePages {
		copy(sample[i*pageBytes:][:pageBytes], plain[(i+1)*stride-pageBytes:])
	}
	return shrank(encoders[fast]().EncodeAll(sample[:], room), sample[:])
}
