package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"math/bits"
	"syscall"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/vm"
)

// Greeting is what the near end says first on each ssh connection.
type Greeting struct {
	Version int
	// Join, if set, is the Life of a running far end, to which this connection
	// is to be passed on. The other fields are for a new one.
	Join string `json:",omitempty"`
	// Claims name the job. A far end that holds one of them must leave first.
	Claims []string `json:",omitempty"`
	// Grace is how long the far end waits once it hears nothing more.
	Grace    time.Duration
	Compress bool
	// Key is the near end's for direct connections, or empty for none. They begin with Knock.
	Key, Knock          []byte `json:",omitempty"`
	FirstPort, LastPort uint16
	Congestion          string `json:",omitempty"`
	// VM, if set, asks for a far end that passes calls on to it, over a Line.
	VM *vm.Settings `json:",omitempty"`
	// Login is added on the far host, for a far end that sudo has started.
	Login *Login `json:",omitempty"`
}

// Login is what such a far end needs to know of the login that it works for.
type Login struct {
	driver.User
	Home       []byte
	StateDir   []byte
	Connection string // sshd's SSH_CONNECTION
}

// Terms answer a Greeting.
type Terms struct {
	// Life names this far end. It is empty if the one to be joined is gone.
	Life    string
	Machine string // as Machine returns it
	// Took is the part of the wait for these Terms that was not the link's.
	Took time.Duration
	// Address is where it listens for direct connections.
	Address   string `json:",omitempty"`
	Key       []byte `json:",omitempty"`
	BearsLoss bool   // they use BBR
	NoDirect  string `json:",omitempty"` // why it does not listen
}

// Machine names the running kernel, within which Info.ID tells disks apart. Empty matches nothing.
func Machine() string { return osfile.Boot() }

// Opening says what the far end is to open, and how.
type Opening struct {
	Words                    [][]byte // of the endpoint; a name need not be UTF-8
	Name, Bitmap, Engine     string
	Source, Writable, Shared bool
	Timeout                  time.Duration
	Reserved                 *int64            `json:",omitempty"`
	ImageOptions             string            `json:",omitempty"`
	Mode                     fs.FileMode       `json:",omitempty"`
	Unwrapping               driver.Unwrapping `json:",omitzero"`
	// Await is how long a new far end waits for a path that leads nowhere. If Doubtful,
	// it does so only on a sign that a volume is missing.
	Await    time.Duration `json:",omitempty"`
	Doubtful bool          `json:",omitempty"`
}

// Encode returns the payload for a message.
func Encode(message any) Bytes { return must(json.Marshal(message)) }

// MaxMessageBytes bounds a payload that is a message.
const MaxMessageBytes = 256 << 10

// Decode reads a frame's message. A field that this build does not know is an
// error, because ignoring it might open another disk than was meant.
func Decode[T any](f *Frame) (message T, err error) {
	if f.PlainBytes > MaxMessageBytes {
		return message, Violation("a message has %d bytes", f.PlainBytes)
	}
	payload, err := f.Take()
	if err != nil {
		return message, err
	}
	defer Recycle(payload)
	decoder := json.NewDecoder(bytes.NewReader(payload))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&message); err != nil {
		return message, Violation("a message is malformed: %s", Text(err.Error()))
	}
	return message, nil
}

// Expect reads a frame of this type and its message. A Failed frame gives its error.
func Expect[T any](r io.Reader, want Type) (message T, err error) {
	f, err := ReadFrame(r)
	switch {
	case err != nil:
		return message, err
	case f.Type == Failed:
		return message, DecodeError(f)
	case f.Type != want:
		return message, Violation("a frame of type %d came in place of %d", f.Type, want)
	}
	return Decode[T](f)
}

// Text makes a peer's words safe to show and to keep.
func Text(s string) string { return driver.Text(s) }

// failure is an error on the wire.
type failure struct {
	Text  string
	Errno uint16 `json:",omitempty"`
	Marks uint8  `json:",omitempty"` // a bit for each of marks
}

var marks = [...]error{driver.ErrProtocol, driver.ErrRejected, driver.ErrUnusable, driver.ErrBusy, driver.ErrCrashed, driver.ErrPassLost}

// EncodeError returns the payload of a Failed or Lost frame.
func EncodeError(err error) Bytes {
	errno, _ := errors.AsType[syscall.Errno](err)
	f := failure{Text: Text(err.Error()), Errno: uint16(errno)}
	for i, mark := range marks {
		if errors.Is(err, mark) {
			f.Marks |= 1 << i
		}
	}
	return Encode(f)
}

// DecodeError returns the error in such a frame, or else what is wrong with the frame.
func DecodeError(frame *Frame) error {
	f, err := Decode[failure](frame)
	if err != nil {
		return err
	}
	if err = errors.New(Text(f.Text)); f.Errno != 0 {
		err = driver.Mark(err, syscall.Errno(f.Errno))
	}
	for i, mark := range marks {
		if f.Marks&(1<<i) != 0 {
			err = driver.Mark(err, mark)
		}
	}
	return err
}

// Disk is the answer to Open: what the near end needs of a driver.Info.
type Disk struct {
	Medium         driver.Medium
	Size           int64
	ID, BitmapFlaw string
	Missing        bool
	Stamp          driver.Stamp
	Sight          Sight

	MinBlock, PreferredBlock, MaxRequest, MaxSpan, MaxZero int64
	ReadOnly, CanFlush, CanFUA, CanZero, CanExtents        bool
	SectorSize, MaxSize                                    int64       `json:",omitempty"`
	OtherFiles, Unchecked                                  string      `json:",omitempty"`
	Mode                                                   fs.FileMode `json:",omitempty"`
	Reading                                                uint64      `json:",omitempty"`
}

// EncodeInfo returns the answer to Open.
func EncodeInfo(i *driver.Info) Bytes {
	return Encode(Disk{
		i.Medium, i.Size, i.ID, i.BitmapFlaw, i.Missing, i.Stamp, *encodeSight(driver.Sight{Identity: i.Identity, Writer: i.Writer, Custody: i.Custody}),
		i.MinBlock, i.PreferredBlock, min(i.MaxRequest, MaxPayload), i.MaxSpan, i.MaxZero,
		i.ReadOnly, i.CanFlush, i.CanFUA, i.CanZero, i.CanExtents, i.SectorSize, i.MaxSize, i.OtherFiles, i.Unchecked, i.Mode, i.Reading,
	})
}

// DecodeInfo refuses a description that the transport's contract rules out.
func DecodeInfo(f *Frame) (driver.Info, error) {
	d, err := Decode[Disk](f)
	if err != nil {
		return driver.Info{}, err
	}
	powerOfTwo := func(n, most int64) bool { return n > 0 && n <= most && bits.OnesCount64(uint64(n)) == 1 }
	if sizeless := d.Medium == driver.Stream || d.Medium == driver.Null; d.Medium > driver.Null || d.Size < -1 || sizeless != (d.Size == -1) ||
		!powerOfTwo(d.MinBlock, 64<<10) || !powerOfTwo(d.PreferredBlock, 1<<32) || d.MaxRequest < d.MinBlock || d.MaxRequest > MaxPayload ||
		d.MaxSpan < d.MinBlock || d.MaxZero != 0 && d.MaxZero < d.MinBlock || d.Stamp.Size < 0 {
		return driver.Info{}, Violation("the disk has an impossible size or limit")
	}
	sight, err := d.Sight.decode()
	if err != nil {
		return driver.Info{}, err
	}
	d.Stamp.ID = Text(d.Stamp.ID)
	return driver.Info{
		Medium: d.Medium, Size: d.Size, ID: Text(d.ID), BitmapFlaw: Text(d.BitmapFlaw), Missing: d.Missing, Stamp: d.Stamp,
		Identity: sight.Identity, Writer: sight.Writer, Custody: sight.Custody, OtherFiles: Text(d.OtherFiles), Unchecked: Text(d.Unchecked),
		MinBlock: d.MinBlock, PreferredBlock: d.PreferredBlock, MaxRequest: d.MaxRequest, MaxSpan: d.MaxSpan, MaxZero: d.MaxZero,
		ReadOnly: d.ReadOnly, CanFlush: d.CanFlush, CanFUA: d.CanFUA, CanZero: d.CanZero, CanExtents: d.CanExtents, SectorSize: d.SectorSize,
		MaxSize: d.MaxSize, Mode: d.Mode.Perm(), Reading: d.Reading,
	}, nil
}
