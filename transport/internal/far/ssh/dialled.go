package ssh

import (
	"context"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

// maxDescriptor bounds the search for ssh's socket. ssh closes all that it inherits, so that has a low number.
const maxDescriptor = 16

// Dialled returns the addresses at which ssh may have reached the host from here. Behind
// NAT, the host does not know them. There are none if the login has passed through a proxy.
func (s *Session) Dialled(ctx context.Context) []netip.Addr {
	port, err := strconv.Atoi(s.config["port"])
	if err != nil || s.config.hasProxy() {
		return nil
	}
	if address, ok := peerOf(s.process.cmd.Process.Pid, port); ok {
		return []netip.Addr{address}
	}
	// The socket is a master's, or is behind a wrapper, or the kernel does not show it.
	addresses, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", s.config["hostname"])
	return addresses
}

// peerOf returns the address to whose port a child is connected. That holds for a name with many
// addresses too, and for one that only the C library can resolve.
func peerOf(pid, port int) (address netip.Addr, ok bool) {
	child, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return address, false
	}
	defer osfile.CloseQuietly(child)
	for theirs := unix.Stderr + 1; theirs < maxDescriptor; theirs++ {
		fd, err := unix.PidfdGetfd(child, theirs, 0)
		if err != nil {
			continue
		}
		peer, _ := unix.Getpeername(fd) // nil for all but a connected socket
		osfile.CloseQuietly(fd)
		if v4, is := peer.(*unix.SockaddrInet4); is && v4.Port == port {
			return netip.AddrFrom4(v4.Addr), true
		} else if v6, is := peer.(*unix.SockaddrInet6); is && v6.Port == port {
			return netip.AddrFrom16(v6.Addr), true
		}
	}
	return address, false
}
