package transport

import (
	"context"
	"errors"
	"os"
	"time"

	"nbdcpy/nbd"
)

const (
	// Without Config.Connections, a server from nearRoundTrip away gets
	// farConnections, since Linux by default keeps at most 4 MiB in flight on each.
	// A nearer source gets enough for each read to have one to itself.
	nearRoundTrip              = 2 * time.Millisecond
	nearSourceConnections      = 8
	nearDestinationConnections = 1
	farConnections             = 16

	localWriteBytes = 256 << 10

	// joinTimeout bounds the dial and handshake of each further connection.
	joinTimeout = 5 * time.Second
	// maxPatience is where the doubling of Config.ConnectTimeout stops.
	maxPatience = time.Hour
)

// openExport makes the first connection, to a server that it may have to start.
func openExport(g *generation) (backend, Info, error) {
	x := &export{gen: g}
	if err := x.aim(); err != nil {
		return nil, Info{}, classify(err, false)
	}
	var first *link
	s, err := x.target.connect(g.ctx)
	if err == nil {
		first, err = newLink(x, s)
	}
	if err != nil {
		if errors.Is(err, os.ErrDeadlineExceeded) && g.side.patience < maxPatience {
			g.side.patience *= 2
		}
		if err = classify(err, g.side.served); x.server != nil {
			err = x.server.failedToServe(g.ctx, err)
		}
		return nil, Info{}, err
	}
	g.side.served = true
	x.links, x.offered, x.id = []*link{first}, s.export, s.id
	x.fragments = newFragmentation(g.side, s.export)
	if x.target.network == "tcp" { // the name may stand for several machines
		x.target.address = s.socket.RemoteAddr().String()
	}
	x.target.options.Compact = !s.export.Extended
	x.wanted = connectionsWanted(g.engine.config.Connections, g.side.name, s.export)

	info := exportInfo(s.export)
	info.Connections, info.RoundTrip, info.Engine = x.wanted, s.export.RoundTrip, engineName(s.ring(g))
	info.LocalWrite = localWriteBytes
	if x.server == nil {
		info.ID = s.id
	}
	return x, info, nil
}

// aim fills in the target, and starts the server if that is ours to do.
func (x *export) aim() (err error) {
	g, t := x.gen, &x.target
	endpoint := g.side.endpoint
	t.patience = g.side.patience
	t.options = nbd.Options{Export: endpoint.uri.Export, Allocation: true, Bitmap: g.bitmap()}
	t.options.Writing = g.side.name == Destination && !g.engine.config.ReadOnlyDestination
	if endpoint.IsCommand() {
		g.engine.spawns.count(func() { x.server, err = startSubprocess(endpoint.words, g.engine.config.Dir) })
		if err == nil {
			t.network, t.address, t.name = "unix", descriptorPath(x.server.socket), x.server.name
		}
		return err
	}
	t.network, t.address = endpoint.uri.Address()
	t.name = printable(t.address)
	if t.options.TLS, err = endpoint.uri.ClientTLS(); t.options.TLS != nil {
		t.options.TLS.DynamicRecordSizingDisabled = true
	}
	return err
}

func connectionsWanted(configured int, side Side, e nbd.Export) int {
	switch {
	case !e.CanMultiConn:
		return 1
	case configured > 0:
		return configured
	case e.RoundTrip >= nearRoundTrip:
		return farConnections
	case side == Source:
		return nearSourceConnections
	}
	return nearDestinationConnections
}

// exportInfo gives the part of Info that all connections to an export agree on.
func exportInfo(e nbd.Export) Info {
	return Info{
		Medium: Export, Size: e.Size, Connections: 1,
		MinBlock: e.MinBlock, PreferredBlock: e.PreferredBlock, MaxRequest: e.MaxPayload, MaxSpan: e.MaxSpan, MaxZero: e.MaxZero,
		ReadOnly: e.ReadOnly, CanFlush: e.CanFlush, CanFUA: e.CanFUA, CanZero: e.CanZero, CanExtents: e.CanExtents,
	}
}

// join tries for one more connection, and does without if anything is amiss.
func (x *export) join() {
	g := x.gen
	var l *link
	g.spawn(func() {
		ctx, cancel := context.WithTimeout(g.ctx, joinTimeout)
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
		if x.links = append(x.links, l); g.cause != nil {
			l.interrupt(x.polite)
		} else if g.farewell != nil {
			l.stageGoodbye()
		}
	})
}
