package direct

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// maxAddresses bounds those that one dial tries.
	maxAddresses = 5
	// lookupTimeout bounds the wait for the other addresses of a host.
	lookupTimeout = 2 * time.Second
)

// Target is a far end's listener, and what it takes to be let in.
type Target struct {
	Address string // numeric, as the far host sees it
	// Aliases, if set, returns other addresses that may lead to that one, port for port.
	Aliases        func(context.Context) []netip.Addr
	Knock, PeerKey []byte
	Key            Key
	Congestion     string

	proven atomic.Pointer[string] // the address at which the far end was first met
}

// outcome is that of dialling one address.
type outcome struct {
	address   string
	conn      *Conn
	roundTrip time.Duration
	err       error
}

// Dial connects to the target, and tells reached how long TCP's round trip was. Until
// one address has led there, it tries all at once, since a wrong one may never answer.
func (t *Target) Dial(ctx context.Context, reached func(time.Duration)) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	var o outcome
	if proven := t.proven.Load(); proven != nil {
		o = t.dial(ctx, *proven)
	} else {
		o = t.race(ctx)
	}
	if o.err == nil {
		t.proven.CompareAndSwap(nil, &o.address)
		reached(o.roundTrip)
	}
	return o.conn, o.err
}

// race returns the first success. Otherwise it returns a failure at an alias, which says more than one at a private address.
func (t *Target) race(ctx context.Context) (result outcome) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, aliases := make(chan outcome, maxAddresses), make(chan []string, 1)
	try := func(address string) { outcomes <- t.dial(ctx, address) }
	go try(t.Address)
	go func() { aliases <- t.aliases(ctx) }()
	for pending := 2; pending > 0; pending-- {
		select {
		case more := <-aliases:
			for _, address := range more {
				pending++
				go try(address)
			}
		case o := <-outcomes:
			switch {
			case result.conn != nil && o.conn != nil:
				_ = o.conn.Close()
			case o.conn != nil:
				result = o
				cancel()
			case result.conn == nil && (result.err == nil || o.address != t.Address):
				result = o
			}
		}
	}
	return result
}

func (t *Target) aliases(ctx context.Context) (others []string) {
	own, err := netip.ParseAddrPort(t.Address)
	if err != nil || t.Aliases == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	for _, alias := range t.Aliases(ctx) {
		if address := netip.AddrPortFrom(alias.Unmap(), own.Port()); address != own && !slices.Contains(others, address.String()) {
			others = append(others, address.String())
		}
	}
	return others[:min(len(others), maxAddresses-1)]
}

func (t *Target) dial(ctx context.Context, address string) outcome {
	began := time.Now()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return outcome{address: address, err: err}
	}
	roundTrip, s := time.Since(began), newSocket(conn.(*net.TCPConn))
	tune(s.TCPConn, t.Congestion)
	_, _ = s.out.Write(t.Knock) // it leaves with the first record
	c := &Conn{tls.Client(s, t.Key.config(t.PeerKey)), s}
	if err := c.tls.HandshakeContext(ctx); err != nil {
		_ = c.Close()
		return outcome{address: address, err: err}
	}
	return outcome{address: address, conn: c, roundTrip: roundTrip}
}
