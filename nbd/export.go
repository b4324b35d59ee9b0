package nbd

import (
	"math"
	"time"
)

// Export is what one connection's handshake agreed on.
type Export struct {
	Size int64

	MinBlock       int64 // a power of two up to 64 KiB; 1 if not advertised
	PreferredBlock int64 // a power of two, at least MinBlock
	MaxPayload     int64 // longest read or write: a multiple of MinBlock, at most 32 MiB
	MaxSpan        int64 // longest request without a payload: a multiple of MinBlock
	MaxZero        int64 // longest WRITE_ZEROES that is known to work: MaxPayload or MaxSpan

	ReadOnly     bool
	CanFlush     bool
	CanFUA       bool
	CanZero      bool
	CanDF        bool // offered, and by no server known to get it wrong
	CanMultiConn bool
	CanExtents   bool // the Allocation context was negotiated

	fastZero   bool
	structured bool // true also with Extended
	Extended   bool

	// RoundTrip is the quickest exchange seen. An oldstyle handshake has none,
	// and gives the wait for the greeting.
	RoundTrip time.Duration

	contexts [contextCount]contextID
}

// Context names the metadata that a block status request asks for.
type Context uint8

// The contexts.
const (
	Allocation Context = iota // base:allocation
	Bitmap                    // qemu:dirty-bitmap: with Options.Bitmap
	contextCount
)

// contextID is the number that a server gave to a Context, if it is active.
type contextID struct {
	id     uint32
	active bool
}

// Extent is a run of bytes. Empty means reads as zero for Allocation, and
// unmarked for Bitmap.
type Extent struct {
	Length int64
	Empty  bool
}

const (
	defaultPreferredBlock = 4096
	maxMinBlock           = 64 << 10
	// Some servers keep a compact request's length in a signed 32-bit integer.
	compactSpan  = 1<<31 - 1<<20
	extendedSpan = 1 << 62
)

// describe takes the 64-bit size and 16-bit flags that every handshake ends with.
func (e *Export) describe(size uint64, flags uint16) error {
	if size > math.MaxInt64 {
		return violation("an export of %d bytes", size)
	}
	if flags&flagHasFlags == 0 {
		flags = 0
	}
	e.Size = int64(size)
	e.ReadOnly = flags&flagReadOnly != 0
	e.CanFlush = flags&flagFlush != 0
	e.CanFUA = flags&flagFUA != 0
	e.CanZero = flags&flagZeroes != 0
	e.fastZero = flags&flagFastZero != 0
	e.CanMultiConn = flags&flagMultiConn != 0
	e.CanExtents = e.contexts[Allocation].active
	e.CanDF = flags&flagDF != 0 && e.soundDF()
	e.MaxSpan = compactSpan
	if e.Extended {
		e.MaxSpan = extendedSpan
	}
	return nil
}

// constrain takes advertised block sizes. The preferred size is only a hint, so
// a bad one is replaced rather than refused.
func (e *Export) constrain(minimum, preferred, maximum int64) error {
	if !powerOfTwo(minimum) || minimum > maxMinBlock || maximum < minimum {
		return violation("block sizes with a minimum of %d and a maximum of %d", minimum, maximum)
	}
	if !powerOfTwo(preferred) || preferred > maxPayload {
		preferred = defaultPreferredBlock
	}
	e.MinBlock = minimum
	e.PreferredBlock = max(preferred, minimum)
	e.MaxPayload = min(maximum, maxPayload) &^ (minimum - 1)
	return nil
}

func powerOfTwo(n int64) bool { return n > 0 && n&(n-1) == 0 }
