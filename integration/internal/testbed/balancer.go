package testbed

import (
	"io"
	"net"
)

// Balancer returns the URI of a Unix socket whose connections go to these servers in turn.
func (b *Bed) Balancer(servers ...*Server) string {
	b.Helper()
	socket := b.Path(".sock")
	listener, err := net.Listen("unix", socket)
	b.Must(err)
	b.Cleanup(func() { _ = listener.Close() })
	go func() {
		for turn := 0; ; turn++ {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relayTo(servers[turn%len(servers)], client)
		}
	}()
	return UnixURI(socket)
}

// relayTo lasts until either end hangs up. It takes the server's last replies, since
// nbdkit may abort if it cannot send them.
func relayTo(to *Server, client net.Conn) {
	defer func() { _ = client.Close() }()
	server, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: to.Socket})
	if err != nil {
		return
	}
	defer func() { _ = server.Close() }()
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.CloseWrite()
	}()
	_, _ = io.Copy(client, server)
	_ = client.Close()
	_, _ = io.Copy(io.Discard, server)
}
