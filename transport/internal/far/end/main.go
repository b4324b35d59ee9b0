// Package end is the far end: the nbdcpy that ssh starts on another host. It opens
// one endpoint with the drivers that a local job would use, and carries out the
// near end's requests. It keeps no journal and makes no decisions. In place of an endpoint
// it may be given a VM, to which it passes calls on.
package end

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/direct"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/vm"
)

const (
	// greetingTimeout is how long a new far end waits to be told anything. The near end waits no longer for the answer.
	greetingTimeout = time.Minute
	maxGrace        = time.Hour
	maxClaims       = 4
)

// Config is what a far end needs from its process.
type Config struct {
	// Opener returns the driver for an endpoint.
	Opener func(*wire.Opening) (driver.Opener, error)
	// VM returns what answers for a VM.
	VM func(vm.Settings) (vm.Machine, error)
	// Connection is sshd's SSH_CONNECTION.
	Connection string
	// StateDir is as in transport.Config.
	StateDir string
	// Stop has the far end close its endpoint and leave.
	Stop <-chan os.Signal
	// Raised, if set, is a far end that sudo has started, and that is to do the work.
	Raised io.ReadWriter
}

// Run is the life of a far end whose login is stream. It may instead pass the
// login on to a far end that is running.
func Run(stream io.ReadWriteCloser, config Config) error {
	greeting, err := awaitGreeting(stream)
	if err == nil && greeting.Join != "" {
		return relay(stream, greeting.Join)
	} else if err == nil && config.Raised != nil {
		return delegate(stream, greeting, config)
	} else if err == nil && greeting.VM != nil {
		return runSteward(stream, &greeting, config)
	}
	began := time.Now()
	s := newServer(&greeting, config)
	defer s.close()
	if s.login = os.Geteuid(); greeting.Login != nil {
		s.actFor(greeting.Login)
	}
	terms := wire.Terms{Life: rand.Text(), Machine: wire.Machine()}
	if err == nil {
		err = s.meet(greeting.Claims, terms.Life)
	}
	if err != nil {
		return refuse(stream, err)
	}
	if len(greeting.Key) > 0 {
		if err := s.listen(&greeting, &terms); err != nil {
			terms.NoDirect = driver.Reason(err).Error()
		}
	}
	terms.Took = time.Since(began)
	if err := wire.WriteFrame(stream, wire.Header{Type: wire.Welcome}, wire.Encode(terms)); err != nil {
		return err
	}
	if greeting.Login == nil {
		s.join(stream)
	}
	s.serve()
	return nil
}

func awaitGreeting(stream io.Reader) (wire.Greeting, error) {
	var g wire.Greeting
	read := make(chan error, 1)
	go func() {
		var err error
		g, err = wire.Expect[wire.Greeting](stream, wire.Hello)
		read <- err
	}()
	select {
	case err := <-read:
		if err == nil && (g.Version != wire.Version || len(g.Claims) > maxClaims) {
			err = wire.Violation("the greeting is not one of version %d", wire.Version)
		}
		return g, err
	case <-time.After(greetingTimeout):
		return wire.Greeting{}, fmt.Errorf("no greeting has come within %v", greetingTimeout)
	}
}

// listen takes direct connections on the address at which ssh came in, and no other.
func (s *server) listen(g *wire.Greeting, terms *wire.Terms) error {
	fields := strings.Fields(s.config.Connection)
	if len(fields) != 4 {
		return errors.New("sshd has not said at which address it was reached")
	}
	address, err := netip.ParseAddr(fields[2])
	if err != nil || address.IsUnspecified() {
		return errors.New("sshd was not reached at an IP address")
	} else if address.Zone() != "" {
		return errors.New("sshd was reached at a link-local address")
	}
	key, err := direct.NewKey()
	if err != nil {
		return err
	}
	l, err := direct.Listen(address.Unmap(), g.FirstPort, g.LastPort, g.Knock)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, l.Close)
	terms.Address, terms.Key, terms.BearsLoss = l.Address(), key.Public, direct.BearsLoss(g.Congestion)
	go l.Serve(key, g.Key, g.Congestion, func(c *direct.Conn) { s.join(c) })
	return nil
}
