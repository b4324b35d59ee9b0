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
	// A server on our own CPUs pays for each connection with threads and buffers that
	// crowd the cache. Large reads get half of localConnections, so that it reads one block
	// while it sends another. The rest are for queries, whose replies must not wait behind those.
	localConnections = 4
	// A server's first answers are slow, so for warmUp any near one passes for local.
	warmUp = 100 * time.Millisecond
	// blockingBytes is a reply that does not fit in a socket's buffer.
	blockingBytes = 128 << 10
)

// mayBeNbdkit reports whether the side is a source that is not a far end.
func (f *Flow) mayBeNbdkit() bool { return f.link.Side == transport.Source && !f.link.Info.CanSum }

// breakable reports whether a link has been cut lately, or passes a tunnel or a proxy, which closes all its
// sockets at once. Any two requests on a connection, of any kind and size, may then abort the server.
func (f *Flow) breakable() bool {
	return !f.link.Info.CanSum && f.far() && (f.tunnelled() || f.flaky())
}

// Singly reports whether each connection is to carry one request at a time.
func (f *Flow) Singly() bool { return f.breakable() && f.sparing() }

// modest reports whether the side makes do with localConnections, until a trial finds that
// more are faster. Clients' reads cannot wait for a free one.
func (f *Flow) modest() bool {
	warming := !f.link.Ready() || f.turn.Now.Sub(f.link.Since) < warmUp
	return f.link.Info.MaxConnections > 0 && !f.far() && !f.Gentle && (f.local() || f.least == 0 || warming)
}

// toSpare returns the fewest connections with which the care is taken, or 0 where it never is.
func (f *Flow) toSpare() int {
	switch {
	case !f.mayBeNbdkit() && !f.breakable() || f.empty > maxSparingRoundTrip:
		return 0
	case f.modest():
		return localConnections
	}
	return sparingConnections
}

func (f *Flow) sparing() bool {
	planned, need := f.open(), f.toSpare()
	if f.joining() {
		planned = f.wanted
	}
	return f.settings.Requests == 0 && 0 < need && need <= planned &&
		f.rate()*f.least.Seconds() < 0.7*float64(int64(max(planned, sparingConnections))*f.BlockSize)
}

func replyBytes(kind transport.Kind, length int64) int64 {
	if kind != transport.Read {
		return 0
	}
	return min(length, blockingBytes)
}

func (f *Flow) wouldShare(kind transport.Kind, length int64) bool {
	lanes := f.open()
	if f.Singly() && (kind == transport.Read || kind == transport.Write) {
		return f.link.Outstanding >= max(lanes-1, 1) // one is left for a flush or a query
	}
	if f.modest() {
		lanes = max(lanes/2, 1)
	}
	return kind == transport.Read && f.mayBeNbdkit() && f.sparing() && f.replyBytes+replyBytes(kind, length) > int64(lanes)*blockingBytes
}
