package journal

import (
	"encoding/binary"
	"maps"
	"math"
	"math/bits"
	"slices"
	"syscall"
	"time"
)

// codec writes or reads records, so that each layout is spelled out once.
// Integers are big-endian; strings and lists have a 32-bit count in front.
type codec struct {
	buf     []byte
	reading bool
	bad     bool
	tooNew  bool // the record has a field or a value from a later version
}

func reader(buf []byte) codec { return codec{buf: buf, reading: true} }

// exhausted reports whether reading met a valid record and nothing after it.
func (c *codec) exhausted() bool { return !c.bad && len(c.buf) == 0 }

// require rejects the record being read unless a condition holds.
func (c *codec) require(holds bool) { c.bad = c.bad || !holds }

func (c *codec) take(n int) []byte {
	if c.bad || n > len(c.buf) {
		c.bad = true
		return nil
	}
	taken := c.buf[:n]
	c.buf = c.buf[n:]
	return taken
}

type integer interface {
	~uint8 | ~uint32 | ~int64 | ~uint64 | ~int | ~uintptr
}

// fixed moves an integer of the given width in bytes.
func fixed[T integer](c *codec, v *T, width int) {
	var word [8]byte
	if c.reading {
		copy(word[8-width:], c.take(width))
		*v = T(binary.BigEndian.Uint64(word[:]))
		return
	}
	binary.BigEndian.PutUint64(word[:], uint64(*v))
	c.buf = append(c.buf, word[8-width:]...)
}

func (c *codec) int64s(values ...*int64) {
	for _, v := range values {
		fixed(c, v, 8)
	}
}

func (c *codec) bools(values ...*bool) {
	for _, v := range values {
		var b uint8
		if *v {
			b = 1
		}
		fixed(c, &b, 1)
		c.require(b <= 1)
		*v = b == 1
	}
}

// count moves the length of a list, which cannot exceed the bytes that are left.
func (c *codec) count(n int) int {
	fixed(c, &n, 4)
	if c.reading && n > len(c.buf) {
		c.bad = true
		return 0
	}
	return n
}

func (c *codec) strings(values ...*string) {
	for _, v := range values {
		n := c.count(len(*v))
		if c.reading {
			*v = string(c.take(n))
		} else {
			c.buf = append(c.buf, *v...)
		}
	}
}

// time moves nanoseconds since 1970, with 0 for the zero time.
func (c *codec) time(t *time.Time) {
	var nanos int64
	if !t.IsZero() {
		nanos = t.UnixNano()
	}
	c.int64s(&nanos)
	if c.reading && nanos != 0 {
		*t = time.Unix(0, nanos)
	}
}

func (c *codec) span(s *Span) {
	c.int64s(&s.Start, &s.End)
	c.require(0 <= s.Start && s.Start <= s.End)
}

func (c *codec) sum(s *Sum) {
	fixed(c, &s.Hi, 8)
	fixed(c, &s.Lo, 8)
}

func (c *codec) mark(m *Mark) {
	fixed(c, &m.Content, 1)
	fixed(c, &m.Pass, 4)
	c.require(Untouched < m.Content && m.Content <= Patched)
}

func (c *codec) verdict(v *Verdict) {
	fixed(c, v, 1)
	c.require(Unchecked < *v && *v <= Diverged)
}

func (c *codec) errno(e *syscall.Errno) {
	fixed(c, e, 4)
	c.require(*e != 0)
}

func (c *codec) transition(span *Span, stage *Stage) {
	c.span(span)
	fixed(c, stage, 1)
	c.require(*stage <= Written)
}

func (c *codec) job(j *Job) {
	c.strings(&j.ID, &j.Dir, &j.Bitmap)
	c.time(&j.Created)
	c.int64s(&j.Length, &j.BlockSize)
	fixed(c, &j.Pass, 4)
	c.bools(&j.Unbounded)
	c.rangeKind(j)
	c.bools(&j.Prepared, &j.Piped)
	c.require(j.Pass > 0 && 0 <= j.Length && j.Length <= math.MaxInt64-2*BlockSize)
	c.require(16<<10 <= j.BlockSize && j.BlockSize <= BlockSize && bits.OnesCount64(uint64(j.BlockSize)) == 1)
	for i := range j.Disks {
		c.disk(&j.Disks[i])
	}
	c.options(&j.Options)
}

// rangeKind moves 0 for a whole disk, 1 for a range and 2 for an open-ended one.
func (c *codec) rangeKind(j *Job) {
	var kind uint8
	if j.Ranged {
		if kind = 1; j.OpenEnded {
			kind = 2
		}
	}
	fixed(c, &kind, 1)
	c.require(kind <= 2)
	j.Ranged, j.OpenEnded = kind > 0, kind == 2
}

func (c *codec) disk(d *Disk) {
	c.strings(&d.Name)
	c.int64s(&d.Size, &d.Offset)
	c.require(d.Size >= -1 && d.Offset >= 0)
	c.words(&d.Words)
}

func (c *codec) words(words *[]string) {
	if n := c.count(len(*words)); c.reading && n > 0 {
		*words = make([]string, n)
	}
	for i := range *words {
		c.strings(&(*words)[i])
	}
}

func (c *codec) options(options *map[string]string) {
	names := slices.Sorted(maps.Keys(*options))
	if n := c.count(len(names)); c.reading {
		names, *options = make([]string, n), map[string]string{}
	}
	for _, name := range names {
		value := (*options)[name]
		c.strings(&name, &value)
		if c.reading {
			(*options)[name] = value
		}
	}
}

func (c *codec) summary(s *Summary) {
	c.int64s(&s.ReadBytes, &s.WrittenBytes, &s.ZeroedBytes, &s.ReplayedBytes)
	for i := range s.Links {
		c.strings(&s.Links[i].Engine)
		c.int64s(&s.Links[i].Connections, &s.Links[i].Reconnects)
	}
	c.bools(&s.Volatile, &s.Unsettled)
	c.strings(&s.Verifying, &s.Error)
}

func (c *codec) witnesses(ws *Witnesses) {
	for n, group := range ws.groups() {
		if n == format1Groups && c.reading && len(c.buf) == 0 {
			return
		}
		for i := range group {
			c.span(&group[i].Bytes)
			c.sum(&group[i].Sum)
			c.require(group[i].Bytes.Len() <= 4096)
		}
	}
}

func (c *codec) note(n *Note) {
	c.time(&n.Time)
	c.strings(&n.Topic, &n.Side, &n.Text)
}
