// Package transport turns batches of operations on a source and a destination
// into completions. It holds no policy: it never retries, reconnects or times
// a request out by itself. Only the paths to a far end that lives on are made
// anew, which loses nothing.
//
// [New] makes an [Engine] for two endpoints. The caller submits ops, whose
// [Kind] says what each does, and waits for completions, whose [Event] says
// what each reports. A side works in generations, each from a Connect to a Lost.
package transport

import (
	"io/fs"
	"time"
)

// Side names one of a copy's two endpoints.
type Side uint8

// The two sides.
const (
	Source Side = iota
	Destination
)

func (s Side) String() string {
	if s == Source {
		return "source"
	}
	return "destination"
}

// Kind says what an Op does.
type Kind uint8

// The operations. Connect, Drop and Release take only a Side, and Stat a Tag too.
const (
	// Read fills Buf from Offset, at any alignment: a request is widened to the
	// server's minimum block, clipped to the export, and the surplus discarded.
	// The caller keeps the widened request within Info.MaxRequest. A server may
	// still answer one of more than 64 KiB with EOVERFLOW.
	Read Kind = iota
	// Write stores Buf at Offset. The caller aligns it to Info.MinBlock.
	Write
	// Zero makes Length bytes at Offset read as zeroes, or fails with ENOTSUP.
	Zero
	// Flush makes durable every write that completed before it was submitted.
	// It goes down each connection that carried one, and at least one. Where a
	// filesystem may answer one write with another's error, a failed Write, Zero
	// or Clone fails the next Flush too. A compressed source answers it once the
	// checksums have held that cover all it has given under its Info.Reading.
	Flush
	// Allocation asks which of Length bytes at Offset are zero. Any alignment.
	Allocation
	// Dirty asks which of them Config.Bitmap leaves unmarked. Any alignment.
	Dirty
	// Clone copies Length bytes at From in the source file to Offset in the
	// destination file inside the kernel, holes included. Side is Destination.
	// EXDEV, ENOTSUP and EINVAL mean that these files cannot do it.
	Clone
	// Lock takes Length bytes at Offset of a destination for this engine, or fails
	// with ErrBusy. If the file is Missing, the lock is taken by the Resize that
	// creates it. An endpoint without an Identity succeeds at once. An image is locked
	// whole, and an export only with Config.StateDir and if it may be written.
	Lock
	// Resize sets a destination file's size to Length, creating the file if it
	// is Missing, and makes that durable. With GrowOnly it never shrinks it,
	// even when another process grows it at the same time. It also creates an
	// Export that is Missing, with a Length that is a multiple of Info.MinBlock.
	Resize
	// Connect starts a generation. It ends in Connected or Lost.
	Connect
	// Drop ends the generation, or the attempt to connect, abortively. A server
	// that has answered ESHUTDOWN is first given a second to take a goodbye. It
	// always ends in Lost, unless a Lost is already on its way.
	Drop
	// Release is Drop for an idle side that is no longer needed: it says
	// goodbye to a server and shuts a subprocess down.
	Release
	// Stat asks for the present Stamp and Sight of a side that has a Stamp or an
	// Identity. The Stamp is that of the file which the path leads to now, or of the
	// open one if it leads nowhere. It reflects the ops that completed before it
	// was submitted. A destination's time is made durable first, which can take as
	// long as a Flush.
	Stat
	// Spread asks for Length connections, up to Info.MaxConnections. It has no
	// completion: Health shows how many have come of it.
	Spread
	// Sum has a side with Info.CanSum read Length bytes at Offset, at most 1 MiB,
	// and fills Buf with 16 for each From of them: their XXH3-128 with the high
	// byte first, or zeroes if they are all zero. From is at least 512, or Length.
	Sum
	// Record has the host of a destination with an Identity remember Tenure durably, in
	// place of its Owner's earlier ones and of those that it covers. It is answered
	// as a Stat is, but of the disk that is open, whatever its name leads to by now.
	// One that cannot be stored shows in Custody.Trouble. It fails
	// with EPERM on a side that may not be written.
	Record
)

// Flags modify an Op.
type Flags uint8

// The flags.
const (
	FUA      Flags = 1 << iota // Write, Zero: durable on completion; needs Info.CanFUA
	NoHole                     // Zero: keep the range allocated
	GrowOnly                   // Resize
	// Alone has an export send the op only once all before it on its connection are answered.
	Alone
	// Spent makes a Flush of a URL remove the download that it has kept, once the side is released.
	Spent
)

// Op is one operation. The engine owns Buf until the op is Done or its side Lost.
type Op struct {
	Kind   Kind
	Side   Side
	Flags  Flags
	Tag    uint64 // returned in completions; unique among outstanding ops
	Offset int64
	Length int64 // len(Buf) for Read and Write
	From   int64
	Buf    []byte
	Tenure *Tenure // for Record
}

// Event says what a Completion reports.
type Event uint8

// The events.
const (
	// Done ends the op with this Tag. Err is the endpoint's answer, if it was
	// an error, and wraps a syscall.Errno; the link is still good.
	Done Event = iota
	// Sent says that a Read or Write has left for an NBD server. It is a hint,
	// which an engine may leave out, and never follows the op's Done.
	Sent
	// Connected starts a generation, and carries Info.
	Connected
	// Lost ends a generation or a failed Connect, and carries the cause in Err.
	// It stands for every op of the side that is not Done, those submitted
	// since the failure included: none will complete, and the kernel has given
	// back all their buffers. The side takes only Connect afterwards.
	Lost
)

// Completion is one result. Extents is valid until the next Wait.
type Completion struct {
	Event Event
	Side  Side
	Tag   uint64
	Err   error
	// Short counts the bytes that a Read of a stream lacks because it ended.
	Short int64
	// Extents answers Allocation and Dirty. They start at the op's Offset, never
	// run past its end, and may stop short of it. There is at least one and at
	// most 16,384, and neighbours differ in Empty.
	Extents []Extent
	Info    *Info
	// Stamp answers Stat. It points to a zero Stamp where the side has none. It also
	// comes with the Lost that follows the Release of a destination whose helper had
	// a file open for writing, and is then that file's once the helper has ended.
	Stamp *Stamp
	// Sight answers Stat, and a Lock of a side with an Identity, as seen under that lock.
	Sight *Sight
}

// Extent is a run of bytes. Empty means reads as zero for Allocation, and
// unmarked for Dirty.
type Extent struct {
	Length int64
	Empty  bool
}

// Medium is what an endpoint turned out to be.
type Medium uint8

// The media.
const (
	Export Medium = iota // an NBD export
	File                 // a regular file
	Device               // a block device
	Stream               // a pipe: ops run in the order submitted, at ascending offsets
	Null                 // discards writes
)

// Stamp tells one state of a regular file from another, or one device from another.
type Stamp struct {
	// ID is never empty, and outlasts a reboot, a remount and a rename. It is the
	// same for all files on filesystems that number them anew (FUSE, SMB, FAT). A source's
	// may end in "+" and a digest, of a URL's ETag or of an image's other files, which moves with those.
	ID   string
	Size int64
	// Modified is in nanoseconds since 1970. A write to a source after Connected
	// moves it. It is 0 for a destination on a network filesystem or FUSE, where
	// it may move after the last write was flushed. For the same reason a Stat
	// gives neither it nor Size for a destination that a helper has open for
	// writing, and nothing gives them for a command whose QEMU has changed its file by
	// opening it, or for a destination command that offers only a part of its file.
	Modified int64
}

// Info describes one generation of an endpoint.
type Info struct {
	Medium Medium
	// Size is -1 for Stream and Null, and 0 for a Missing file.
	Size int64
	// ID is equal for two endpoints that are the same disk by different paths,
	// and empty where that cannot be told.
	ID      string
	Missing bool // a destination file or image that Resize would create
	// Mode has the permission bits of a file or device, also of one behind an image or a
	// command, or those that a Missing one would get. It is 0 for all else.
	Mode fs.FileMode
	// Stamp is that of a File that is not Missing, or of the file behind an image or
	// a command. A destination device with an id of its own has one with only an ID.
	Stamp    Stamp
	Identity Identity
	// Custody is nil for a source, and for a destination without an Identity. It is
	// read after the locks of earlier generations have been taken again.
	Custody *Custody
	// Writer is a clause, if something else can be seen to have the file or device
	// open for writing: "QEMU has it open for writing".
	Writer string
	// BitmapFlaw is a clause, if Config.Bitmap can be seen to miss changes: "it is disabled".
	// Dirty may then be unsupported.
	BitmapFlaw string
	// OtherFiles names those that an image pulls in: "/a/base.qcow2, /a/data.raw".
	OtherFiles string
	// Unchecked is a clause, if the search for an image's flaws could not finish: "its tables took more than 15s to read".
	Unchecked string
	// Reading is 0 unless a compressed source gives bytes before their checksum. Generations
	// with the same number give the same bytes, so a Flush of one speaks for them all.
	Reading uint64

	MinBlock       int64 // a power of two up to 64 KiB; 1 for all but exports
	PreferredBlock int64
	MaxRequest     int64 // longest Read or Write
	MaxSpan        int64 // longest Zero, Allocation or Dirty
	MaxZero        int64 // longest Zero that is known to work; 0 means MaxSpan
	// LocalWrite is the Write that a server on this machine takes fastest, since
	// it stays in the CPU's cache. It is 0 for all but exports.
	LocalWrite int64
	// LeastRequest is the Read or Write below which the side does worse, since it
	// compresses each alone. It is 0 for all but far ends.
	LeastRequest int64
	// SectorSize is a Device's logical one, in which partition tables count. It is 0 for all else.
	SectorSize int64
	// MaxSize is the largest disk that an image which is Missing could hold. It is 0 for all else.
	MaxSize int64

	ReadOnly   bool
	CanFlush   bool // true also for Stream and Null, where a flush has nothing to do
	CanFUA     bool
	CanZero    bool
	CanExtents bool
	// CanOffload marks a file on a filesystem where Clone saves moving the data.
	CanOffload bool
	// CanSum marks a side where Sum saves moving the data.
	CanSum bool

	Engine      string // "uring" or "portable"
	Connections int    // that will be tried for; Health has those that are open
	// MaxConnections is what Spread may ask for, and 0 where the number is fixed.
	MaxConnections int
	RoundTrip      time.Duration // the quickest exchange of the handshake
}

// Health is the present condition of one side.
type Health struct {
	// Quiet is the longest time for which a connection that owes a reply has
	// moved no byte in either direction. Only exports and far ends are ever quiet.
	Quiet       time.Duration
	Connections int
	// Dead says that TCP has tried several times to deliver bytes, and heard nothing.
	Dead bool
	// RoundTrip is TCP's present one, and Loss the share of our packets that it has
	// lately had to send again. Both are 0 for anything but TCP.
	RoundTrip time.Duration
	Loss      float64
	// Stuck is the payload that connections owe well beyond twice what the middle one does.
	Stuck int64
	// Broken says why a far end cannot be reached just now, and Quiet then for how
	// long. The generation goes on: the engine mends the link, or ends in Lost.
	Broken error
	// LoggingIn marks a Connect that waits for ssh, and so perhaps for a person, or
	// that goes through a compressed file or an OVA. It has time limits of its own.
	LoggingIn bool
	// Opening marks a Connect whose server has accepted the connection, or whose
	// command runs, and has yet to offer its disk.
	Opening bool
	// WireBytes counts all that has passed to and from far ends, in any generation.
	WireBytes int64
	// Portion is the longest Read or Write that keeps the flow even while Config.Budget sets
	// a rate, and 0 otherwise. Paced says that this rate holds the side back, and Capped that it is the Budget's limit.
	Portion       int64
	Paced, Capped bool
}

// Engine runs operations. Wake may be called from any goroutine, even after
// Close; the other methods belong to the goroutine that made the engine.
type Engine interface {
	// Buffers returns Config.BufferBytes of page-aligned memory outside the Go
	// heap, untouched until used. Ops may name other memory too.
	Buffers() []byte
	// Submit queues ops in order. They reach the kernel no later than the next
	// Wait. The engine does not keep the slice.
	Submit(ops []Op)
	// Wait appends completions to dst. It returns when there is one, when Wake
	// was called, or when timeout has passed; zero polls.
	Wait(dst []Completion, timeout time.Duration) []Completion
	// Health is cheap enough to call on every turn of a loop.
	Health(side Side) Health
	Wake()
	// Close releases idle sides, drops busy ones, and frees the buffers. Its
	// error is that of a subprocess which did not shut down cleanly, or of a
	// file that was written and failed to close.
	Close() error
}
