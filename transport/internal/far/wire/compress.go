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

var zstdLevels = [levels]zstd.EncoderLevel{fast: zstd.SpeedFastest, usual: zstd.SpeedDefault, tight: zstd.SpeedBetterCompression}

// worker compresses one payload at a time. It keeps the encoder of its last level alone, since each takes several MiB.
type worker struct {
	level   level
	encoder *zstd.Encoder
	sample  [samplePages * pageBytes]byte
}

func (w *worker) encode(l level, plain, room []byte) []byte {
	if w.level != l {
		w.level, w.encoder = l, must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstdLevels[l]), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(MaxPayload), zstd.WithEncoderCRC(false), zstd.WithLowerEncoderMem(true)))
	}
	return w.encoder.EncodeAll(plain, room)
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
	idle     chan *worker
	stubborn atomic.Bool // the last payload did not shrink

	mu    sync.Mutex
	tuner tuner
}

// NewPacker returns a Packer that compresses where that pays, or never.
func NewPacker(compress bool) *Packer {
	p := &Packer{off: !compress, idle: make(chan *worker, workers()), tuner: newTuner(workers())}
	for range cap(p.idle) {
		p.idle <- new(worker)
	}
	return p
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
		w := <-p.idle
		began := time.Now()
		if !p.stubborn.Load() || w.promising(level, plain, room) {
			if stored = w.encode(level, plain, room); !shrank(stored, plain) {
				stored = nil
			}
			p.stubborn.Store(stored == nil)
		}
		took = time.Since(began)
		p.idle <- w
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tuner.note(time.Now(), level, len(plain), cmp.Or(len(stored), len(plain)), took)
	return stored
}

func shrank(stored, plain []byte) bool { return len(stored) < len(plain)-len(plain)/32 }

// promising compresses a few pages from all over plain.
func (w *worker) promising(l level, plain, room []byte) bool {
	stride := len(plain) / samplePages
	if stride < 2*pageBytes {
		return true
	}
	sample := w.sample[:]
	for i := range samplePages {
		copy(sample[i*pageBytes:][:pageBytes], plain[(i+1)*stride-pageBytes:])
	}
	return shrank(w.encode(l, sample, room), sample)
}
