package driver

import (
	"io/fs"
	"time"
)

// These are the types of transport/op.go, which explains them. A driver cannot
// import that package, which imports the drivers. Nor can its types be aliases of
// these: to apidiff, that breaks the released API. Its tests keep the two in step.

// Kind is transport.Kind.
type Kind uint8

const (
	Read Kind = iota
	Write
	Zero
	Flush
	Allocation
	Dirty
	Clone
	Lock
	Resize
	Connect
	Drop
	Release
	Stat
	Spread
	Sum
	Record
)

// Flags is transport.Flags.
type Flags uint8

const (
	FUA Flags = 1 << iota
	NoHole
	GrowOnly
	Alone
	Spent
)

// Event is transport.Event.
type Event uint8

const (
	Done Event = iota
	Sent
	Connected
	Lost
)

// Medium is transport.Medium.
type Medium uint8

const (
	Export Medium = iota
	File
	Device
	Stream
	Null
)

// Op is transport.Op without its side.
type Op struct {
	Kind                 Kind
	Flags                Flags
	Tag                  uint64
	Offset, Length, From int64
	Buf                  []byte
	Tenure               *Tenure
}

// Completion is transport.Completion without its side.
type Completion struct {
	Event   Event
	Tag     uint64
	Err     error
	Short   int64
	Extents []Extent
	Info    *Info
	Stamp   *Stamp
	Sight   *Sight
}

// Extent is transport.Extent.
type Extent struct {
	Length int64
	Empty  bool
}

// Stamp is transport.Stamp.
type Stamp struct {
	ID             string
	Size, Modified int64
}

// Info is transport.Info.
type Info struct {
	Medium                Medium
	Size                  int64
	ID                    string
	Missing               bool
	Mode                  fs.FileMode
	Stamp                 Stamp
	Identity              Identity
	Custody               *Custody
	Writer, BitmapFlaw    string
	OtherFiles, Unchecked string
	Reading               uint64

	MinBlock, PreferredBlock, MaxRequest, MaxSpan, MaxZero, LocalWrite, LeastRequest, SectorSize, MaxSize int64
	ReadOnly, CanFlush, CanFUA, CanZero, CanExtents, CanOffload, CanSum                                   bool

	Engine         string
	Connections    int
	MaxConnections int
	RoundTrip      time.Duration
}

// Health is transport.Health.
type Health struct {
	Quiet       time.Duration
	Connections int
	Dead        bool
	RoundTrip   time.Duration
	Loss        float64
	Stuck       int64
	Broken      error
	LoggingIn   bool
	Opening     bool
	WireBytes   int64
	Portion     int64
	Paced       bool
	Capped      bool
}
