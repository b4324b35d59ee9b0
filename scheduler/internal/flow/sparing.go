package flow

import (
	"time"

	"nbdcpy/transport"
)

// The care for nbdkit's abort, which nbd/bugs.go describes: each large read gets a
// connection of its own, unless the link needs more in flight than that allows.
const (
	sparingConnections  = 8
	maxSparingRoundTrip = 60 * time.Millisecond
	// blockingBytes is a reply that does not fit in a socket's buffer.
	blockingBytes = 128 << 10
)

// mayBeNbdkit reports whether the side is a source that is not a far end.
func (f *Flow) mayBeNbdkit() bool { return f.link.Side == transport.Source && !f.link.Info.CanSum }

func (f *Flow) sparing() bool {
	planned := f.open()
	if f.joining() {
		planned = f.wanted
	}
	return f.mayBeNbdkit() && f.settings.Requests == 0 && f.link.Info.RoundTrip <= maxSparingRoundTrip &&
		planned >= sparingConnections && f.rate()*f.least.Seconds() < 0.7*float64(int64(planned)*f.BlockSize)
}

func replyBytes(kind transport.Kind, length int64) int64 {
	if kind != transport.Read {
		return 0
	}
	return min(length, blockingBytes)
}

func (f *Flow) wouldShare(kind transport.Kind, length int64) bool {
	return kind == transport.Read && f.sparing() && f.replyBytes+replyBytes(kind, length) > int64(f.open())*blockingBytes
}
