package direct

import (
	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/pace"
)

const leastUnsentBytes = 16 << 10

// Gauge shows the queue on the way, as TCP sees it.
func (c *Conn) Gauge() pace.Gauge { return pace.Socket(c.socket.TCPConn) }

// KeepUnsent lowers the bytes that may gather in the kernel while TCP pauses, since
// they would leave faster than the pace. Zero restores the usual number.
func (c *Conn) KeepUnsent(most int64) {
	bytes := unsentBytes
	if most > 0 {
		bytes = int(min(max(most, leastUnsentBytes), unsentBytes))
	}
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) })
	}
}
