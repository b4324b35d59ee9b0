// Package tunnel reaches the NBD server of an nbd+ssh:// URI, which listens on
// another host, through a forwarding by ssh. It needs no nbdcpy there.
package tunnel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/watch"
)

// wordsGrace is the time for ssh to say why it has hung up.
const wordsGrace = 50 * time.Millisecond

// Endpoint is such a server. Its tunnel outlasts a generation, to spare a login.
type Endpoint struct {
	Address
	SSH     *ssh.Client
	Client  *export.Client
	tunnel  *ssh.Tunnel
	watched driver.Opener
}

// Open is a driver.Opener.
func (e *Endpoint) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if e.watched == nil {
		e.watched = watch.Address(e.String(), e.open)
	}
	return e.watched(g)
}

func (e *Endpoint) open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	config, err := e.Server.ClientTLS()
	if err != nil {
		return nil, driver.Info{}, driver.Mark(err, driver.ErrRejected)
	}
	if e.tunnel != nil && !e.tunnel.Alive() {
		_ = e.Leave()
	}
	if e.tunnel == nil {
		if e.tunnel, err = e.SSH.Forward(g.Ctx, e.target(), e.Compress); err != nil {
			return nil, driver.Info{}, err
		}
	}
	listener := export.Listener{Network: "unix", Address: e.tunnel.Path(), Name: driver.Printable(e.target()) + " on " + e.Host.String()}
	opened, info, err := e.Client.Open(g, &server{listener, e}, nbd.Options{Export: e.Server.Export, TLS: config})
	info.ID, info.LocalWrite = "ssh:"+e.String(), 0
	return opened, info, err
}

// WireBytes implements driver.Remote. ssh does not tell them.
func (*Endpoint) WireBytes() int64 { return 0 }

// Leave ends the tunnel.
func (e *Endpoint) Leave() error {
	if e.tunnel != nil {
		e.tunnel.Close()
		e.tunnel = nil
	}
	return nil
}

type server struct {
	export.Listener
	endpoint *Endpoint
}

func (s *server) Abort(ctx context.Context, cause error) error {
	if ctx.Err() == nil {
		time.Sleep(wordsGrace)
	}
	return s.Close(cause, false)
}

// Close ends ssh too if the server was silent, since the fault may be the tunnel's.
// That also throws away the writes that wait in it.
func (s *server) Close(cause error, polite bool) error {
	said := s.endpoint.tunnel.Said()
	if errors.Is(cause, driver.ErrDropped) || errors.Is(cause, os.ErrDeadlineExceeded) {
		_ = s.endpoint.Leave()
	}
	if said != "" && !polite {
		return fmt.Errorf("%w; ssh said: %s", cause, said)
	}
	return cause
}
