package link

import (
	"cmp"
	"syscall"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// refusals are what this generation's server has refused, whatever it advertised.
type refusals struct {
	maxPayload, maxZero int64 // 0 while the server's word holds
	noZero              bool
}

// minRefusedLength is the longest request that no server refuses for its length.
const minRefusedLength = 64 << 10

// TooLong reports whether a request may have failed for its length, and if so halves the limit.
func (l *Link) TooLong(kind transport.Kind, length int64, errno syscall.Errno) bool {
	switch {
	case errno != syscall.EINVAL && errno != syscall.EOVERFLOW || length <= minRefusedLength:
		return false
	case kind == transport.Read, kind == transport.Write:
		l.maxPayload = length / 2
	case kind == transport.Zero:
		l.maxZero = min(cmp.Or(l.maxZero, length), length/2)
	default:
		return false
	}
	return true
}

// Longest returns the longest Read, Write or Zero that the server takes.
func (l *Link) Longest(kind transport.Kind) int64 {
	if kind == transport.Zero {
		return min(cmp.Or(l.Info.MaxZero, l.Info.MaxSpan), cmp.Or(l.maxZero, l.Info.MaxSpan))
	}
	return min(l.Info.MaxRequest, cmp.Or(l.maxPayload, l.Info.MaxRequest))
}

// RefusesPart notes a write that was refused for covering part of a cluster, and not for its length.
func (l *Link) RefusesPart() { l.WholeClusters, l.maxPayload = true, 0 }

// RefusesZero notes that zeroes must be written as data.
func (l *Link) RefusesZero() { l.noZero = true }

// CanZero reports whether the server takes Zero.
func (l *Link) CanZero() bool { return l.Info.CanZero && !l.noZero }

// Align widens bytes of a range that starts at offset to the server's minimum block.
func (l *Link) Align(bytes journal.Span, offset int64) journal.Span {
	unit := l.Info.MinBlock
	if unit <= 1 {
		return bytes
	}
	return journal.Span{Start: (offset+bytes.Start)&^(unit-1) - offset, End: min((offset+bytes.End+unit-1)&^(unit-1), l.Info.Size) - offset}
}
