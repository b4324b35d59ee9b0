package export

import (
	"errors"
	"os"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

const (
	// A server from farRoundTrip away gets BBR, and its connections are dialled together.
	farRoundTrip    = 2 * time.Millisecond
	localWriteBytes = 256 << 10
	// maxTimeout is where the doubling of Client.Timeout stops.
	maxTimeout = time.Hour
	// Coming back, a dial or handshake whose packets go unacknowledged for this long,
	// or ten round trips, starts afresh, since TCP would try ever more seldom.
	redialTimeout = 3 * time.Second
)

// Client opens a side's exports, and keeps what one generation learns for the next.
type Client struct {
	Connections int           // wanted; zero leaves it to Spread
	Timeout     time.Duration // the silence allowed in the next handshake; zero is no limit
	Congestion  string
	// Serial holds each op back until those before it are answered.
	Serial bool
	// Relayed says that the server is our own relay to the side's peer, and is held to the pace there.
	Relayed bool

	served    bool // a handshake has succeeded
	wantDF    bool // reads are to carry DF, where the server offers it
	compact   bool // the server has declined extended headers
	roundTrip time.Duration
	// The last attempt ended with this many connections to this TCP address.
	spread  int
	reached string
	trail   trail
	written hull // by any generation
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
	if c.served {
		server.unacknowledged = max(redialTimeout, 10*c.roundTrip)
	}
	options := nbd.Options{Export: uri.Export, TLS: config}
	var others *redial
	if c.spread > 1 && c.reached != "" && c.roundTrip >= farRoundTrip {
		same := *server
		same.Address, same.resolved = c.reached, true
		others = c.target(g, &same, options).redial(g.Ctx, c.spread-1, c.roundTrip)
	}
	opened, info, err := c.open(g, server, options, others)
	if c.reached = ""; err == nil && server.resolved {
		c.reached = server.Address
	}
	return opened, info, err
}

// Open makes the first connection to server, which it takes over. The options
// that follow from the side are its own to fill in.
func (c *Client) Open(g *driver.Generation, server Server, options nbd.Options) (driver.Driver, driver.Info, error) {
	return c.open(g, server, options, nil)
}

func (c *Client) target(g *driver.Generation, server Server, options nbd.Options) target {
	options.Allocation, options.Bitmap, options.Writing, options.Compact = true, g.Side.Bitmap, g.Side.Writable, c.compact
	return target{server, options, c.Timeout, c.Congestion, &g.Accepted}
}

func (c *Client) open(g *driver.Generation, server Server, options nbd.Options, others *redial) (driver.Driver, driver.Info, error) {
	x := &export{gen: g, client: c, target: c.target(g, server, options), redial: others, wanted: 1}
	if !c.Relayed {
		x.paced.pacer = g.Side.Pacer
	}
	var first *link
	s, err := x.target.connect(g.Ctx)
	if err == nil {
		first, err = newLink(x, s)
	}
	if others != nil && (err != nil || !s.export.CanMultiConn) {
		others.discard()
	}
	if err != nil {
		if errors.Is(err, os.ErrDeadlineExceeded) && c.Timeout < maxTimeout {
			c.Timeout *= 2
		}
		return nil, driver.Info{}, server.Abort(g.Ctx, classify(err, c.served))
	}
	c.served, c.roundTrip = true, s.export.RoundTrip
	c.compact = !s.export.Extended && c.roundTrip >= farRoundTrip
	_, private := server.(Explainer)
	x.waived, x.writable = private || !s.export.CanMultiConn, g.Side.Writable && !s.export.ReadOnly
	first.standing = member
	x.links, x.offered, x.id = []*link{first}, s.export, s.id
	x.pulse.idleRoundTrip = first.wire.tcp().leastRoundTrip
	x.fragments = newFragmentation(c, s.export)
	x.target.options.Compact = !s.export.Extended

	info := exportInfo(s.export)
	switch {
	case !s.export.CanMultiConn:
	case c.Connections > 0:
		x.wanted = c.Connections
	default:
		x.wanted, info.MaxConnections = max(c.spread, 1), driver.MaxConnections
	}
	if others != nil {
		others.gather(x, c.roundTrip)
	}
	info.Connections, info.RoundTrip, info.Engine = x.wanted, s.export.RoundTrip, driver.EngineName(s.ring(g))
	info.ID, info.LocalWrite = s.id, localWriteBytes
	return x, info, nil
}

// exportInfo gives the part of Info that all connections to an export agree on.
func exportInfo(e nbd.Export) driver.Info {
	return driver.Info{
		Medium: driver.Export, Size: e.Size, Connections: 1,
		MinBlock: e.MinBlock, PreferredBlock: e.PreferredBlock, MaxRequest: e.MaxPayload, MaxSpan: e.MaxSpan, MaxZero: e.MaxZero,
		ReadOnly: e.ReadOnly, CanFlush: e.CanFlush, CanFUA: e.CanFUA, CanZero: e.CanZero, CanExtents: e.CanExtents,
	}
}
