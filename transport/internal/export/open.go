package export

import (
	"context"
	"errors"
	"os"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

const (
	// Without Client.Connections, a server from nearRoundTrip away gets
	// farConnections, since Linux by default keeps at most 4 MiB in flight on each.
	// A nearer source gets enough for each read to have one to itself.
	nearRoundTrip              = 2 * time.Millisecond
	nearSourceConnections      = 8
	nearDestinationConnections = 1
	farConnections             = 16

	localWriteBytes = 256 << 10

	// joinTimeout bounds the dial and handshake of each further connection.
	joinTimeout = 5 * time.Second
	// maxTimeout is where the doubling of Client.Timeout stops.
	maxTimeout = time.Hour
)

// Client opens a side's exports, and keeps what one generation learns for the next.
type Client struct {
	Connections int           // wanted; zero chooses by the round trip
	Timeout     time.Duration // the silence allowed in the next handshake; zero is no limit

	served bool // a handshake has succeeded
	wantDF bool // reads are to carry DF, where the server offers it
}

// OpenURI is Open for the server at a URI.
func (c *Client) OpenURI(g *driver.Generation, uri nbd.URI) (driver.Driver, driver.Info, error) {
	config, err := uri.ClientTLS()
	if err != nil {
		return nil, driver.Info{}, classify(err, false)
	}
	if config != nil {
		config.DynamicRecordSizingDisabled = true
	}
	network, address := uri.Address()
	server := &Listener{Network: network, Address: address, Name: driver.Printable(address)}
	return c.Open(g, server, nbd.Options{Export: uri.Export, TLS: config})
}

// Open makes the first connection to server, which it takes over. The options
// that follow from the side are its own to fill in.
func (c *Client) Open(g *driver.Generation, server Server, options nbd.Options) (driver.Driver, driver.Info, error) {
	options.Allocation, options.Bitmap, options.Writing = true, g.Side.Bitmap, g.Side.Writable
	x := &export{gen: g, target: target{server, options, c.Timeout}}
	var first *link
	s, err := x.target.connect(g.Ctx)
	if err == nil {
		first, err = newLink(x, s)
	}
	if err != nil {
		if errors.Is(err, os.ErrDeadlineExceeded) && c.Timeout < maxTimeout {
			c.Timeout *= 2
		}
		return nil, driver.Info{}, server.Abort(g.Ctx, classify(err, c.served))
	}
	c.served = true
	x.links, x.offered, x.id = []*link{first}, s.export, s.id
	x.fragments = newFragmentation(c, s.export)
	x.target.options.Compact = !s.export.Extended
	x.wanted = connectionsWanted(c.Connections, g.Side.Source, s.export)

	info := exportInfo(s.export)
	info.Connections, info.RoundTrip, info.Engine = x.wanted, s.export.RoundTrip, driver.EngineName(s.ring(g))
	info.ID, info.LocalWrite = s.id, localWriteBytes
	return x, info, nil
}

func connectionsWanted(configured int, source bool, e nbd.Export) int {
	switch {
	case !e.CanMultiConn:
		return 1
	case configured > 0:
		return configured
	case e.RoundTrip >= nearRoundTrip:
		return farConnections
	case source:
		return nearSourceConnections
	}
	return nearDestinationConnections
}

// exportInfo gives the part of Info that all connections to an export agree on.
func exportInfo(e nbd.Export) driver.Info {
	return driver.Info{
		Medium: driver.Export, Size: e.Size, Connections: 1,
		MinBlock: e.MinBlock, PreferredBlock: e.PreferredBlock, MaxRequest: e.MaxPayload, MaxSpan: e.MaxSpan, MaxZero: e.MaxZero,
		ReadOnly: e.ReadOnly, CanFlush: e.CanFlush, CanFUA: e.CanFUA, CanZero: e.CanZero, CanExtents: e.CanExtents,
	}
}

// join tries for one more connection, and does without if anything is amiss.
func (x *export) join() {
	g := x.gen
	var l *link
	g.Spawn(func() {
		ctx, cancel := context.WithTimeout(g.Ctx, joinTimeout)
		defer cancel()
		s, err := x.target.connect(ctx)
		if err != nil {
			return
		}
		if s.id != x.id || !s.export.CanMultiConn || s.export.CanDF != x.offered.CanDF || exportInfo(s.export) != exportInfo(x.offered) {
			_ = s.socket.Close()
			return
		}
		l, _ = newLink(x, s)
	}, func() {
		if l == nil {
			return
		}
		if x.links = append(x.links, l); g.Cause() != nil {
			l.interrupt(x.polite)
		} else if x.disconnect != nil {
			l.stageGoodbye()
		}
	})
}
