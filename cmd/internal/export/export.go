// Package export puts an NBD server in front of a job that is being served, or of a bare endpoint.
package export

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"nbdcpy/cmd/internal/socket"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/scheduler"
)

// grace is how long requests in flight may take once the export is closing.
const grace = time.Second

// Config describes an export.
type Config struct {
	Address  nbd.URI
	ReadOnly bool
	// Insecure allows an address that strangers can use.
	Insecure bool
	// Owner, if set, is the USER[:GROUP] who may use a Unix socket.
	Owner string
	// InJournal says that the socket lies in a journal's folder, which is not to be opened to the Owner.
	InJournal bool
	// Warn hears of doubts about the address, of clients that were dropped, and why no more can be accepted.
	Warn func(format string, args ...any)
}

// Export is a bound address. Its methods may be called concurrently.
type Export struct {
	config   Config
	tls      *tls.Config
	listener net.Listener
	server   atomic.Pointer[nbd.Server]
	serving  sync.WaitGroup
	asked    atomic.Int64 // requests that are with the loop
}

// Bind takes the address, or refuses it. Clients that connect wait until Open.
func Bind(config Config) (*Export, error) {
	e := &Export{config: config}
	if err := e.bind(); err != nil {
		return nil, config.refusal(err)
	}
	if config.Insecure && !e.needsInsecure() {
		config.Warn("--insecure has no effect: %s is allowed without it", config.Address)
	}
	if len(config.Address.Socket) > socket.MaxPath {
		config.Warn("the export's path is too long for a socket address: clients must use a relative path, or give --listen a shorter one")
	}
	return e, nil
}

func (e *Export) bind() (err error) {
	if e.tls, err = e.config.Address.ServerTLS(); err != nil {
		return err
	}
	anywhere := e.config.Insecure || e.checksClients()
	switch network, address := e.config.Address.Address(); {
	case e.config.Owner != "":
		e.listener, err = e.config.listenForOwner()
	case network == "tcp":
		e.listener, err = listenTCP(address, anywhere)
	case address[0] != '@':
		e.listener, err = socket.Listen(address)
	case anywhere:
		e.listener, err = net.Listen(network, address)
	default:
		err = errors.New("every user of this machine can reach an abstract socket: give a path, or --insecure")
	}
	return err
}

func (e *Export) checksClients() bool { return e.tls != nil && !e.config.Address.SkipVerify }

// needsInsecure reports whether the address that is bound would have been refused without Config.Insecure.
func (e *Export) needsInsecure() bool {
	if tcp, ok := e.listener.Addr().(*net.TCPAddr); ok {
		return admit(tcp.IP, e.checksClients()) != nil
	}
	return strings.HasPrefix(e.config.Address.Socket, "@") && !e.checksClients()
}

// listenTCP binds the very address that it has judged, whatever the name resolves to later.
func listenTCP(address string, anywhere bool) (net.Listener, error) {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	if err := admit(resolved.IP, anywhere); err != nil {
		return nil, err
	}
	return net.Listen("tcp", resolved.String())
}

func admit(ip net.IP, anywhere bool) error {
	if ip.IsLoopback() || anywhere {
		return nil
	}
	return errors.New("anyone who can reach this address could read and write the disk: " +
		"use a loopback address, or nbds:// with tls-certificates=DIR so that clients must show a certificate, or give --insecure")
}

// Open starts answering clients, by requests to submit. A volatile destination cannot make writes durable.
func (e *Export) Open(job journal.Job, submit func(*scheduler.Request), volatile bool) {
	e.OpenBackend(&backend{job: &job, submit: submit, asked: &e.asked}, job.Length, volatile)
}

// OpenBackend is Open for a disk that has no job.
func (e *Export) OpenBackend(disk nbd.Backend, size int64, volatile bool) {
	server := nbd.NewServer(nbd.ServerConfig{
		Backend: disk, Size: size, Volatile: volatile,
		Name: e.config.Address.Export, ReadOnly: e.config.ReadOnly, TLS: e.tls,
		OnDrop: func(_ net.Addr, cause error) { e.config.Warn("the export lost a client: %v", cause) },
	})
	e.server.Store(server)
	e.serving.Go(func() {
		if err := server.Serve(e.listener); err != nil {
			e.config.Warn("the export takes no more clients: %v", err)
		}
	})
}

// Address is the URI that the export listens on.
func (e *Export) Address() string { return e.config.Address.String() }

// Clients counts those that are connected.
func (e *Export) Clients() int {
	if server := e.server.Load(); server != nil {
		return server.Clients()
	}
	return 0
}

// Drain turns new requests away, and calls stop once those in flight are
// answered or have had their time. stop must make the loop answer the rest.
func (e *Export) Drain(stop func()) {
	stop = sync.OnceFunc(stop)
	defer stop()
	if server := e.server.Load(); server != nil {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		go func() {
			e.outwait(ctx, stop)
			cancel()
		}()
		_ = server.Shutdown(ctx) // a request that was cut short is not acknowledged, which is all that is owed
	}
}

// outwait calls stop after the grace. If the loop has requests then, it returns only
// once that has answered them, and the answers have had time to reach their clients.
func (e *Export) outwait(ctx context.Context, stop func()) {
	pause(ctx)
	waiting := e.asked.Load() > 0
	stop()
	for waiting && ctx.Err() == nil {
		waiting = e.asked.Load() > 0
		pause(ctx)
	}
}

// pause waits out the grace, or until ctx ends.
func pause(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(grace):
	}
}

// Close drops the clients and frees the address. The loop must have ended.
func (e *Export) Close() {
	e.Drain(func() {})
	e.serving.Wait()
	_ = e.listener.Close() // the server has done it, if there was one
}
