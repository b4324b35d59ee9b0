package wan

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

// The addresses are from the range that is set aside for benchmarks.
const (
	nearAddress = "198.18.0.1"
	// FarAddress is the far host's. It means nothing outside of the Link's hosts.
	FarAddress = "198.18.0.2"
)

const (
	deviceName         = "wan"
	deviceQueuePackets = 20000
	mtuBytes           = 1500
	thisNamespace      = "/proc/thread-self/ns/net"
)

// debianBuffers replace the sizes that a new namespace inherits from the machine.
var debianBuffers = map[string]string{
	"tcp_rmem": "4096 131072 6291456",
	"tcp_wmem": "4096 16384 4194304",
}

// host is a network namespace without a name, so it cannot outlive its users.
type host struct {
	bed       *testbed.Bed
	namespace *os.File
	// device yields the packets that the host sends, and takes those that it receives.
	// It is a bare descriptor, or Go's poller would wake for each packet.
	device int
}

func newHost(b *testbed.Bed, address, peer string) *host {
	b.Helper()
	if os.Geteuid() != 0 {
		b.Skipf("network namespaces need root")
	}
	h := &host{device: -1}
	b.Cleanup(func() {
		if h.device >= 0 {
			b.Must(unix.Close(h.device))
		}
		if h.namespace != nil {
			b.Must(h.namespace.Close())
		}
	})
	err := visit(func() error { return os.NewSyscallError("unshare", unix.Unshare(unix.CLONE_NEWNET)) }, h.furnish)
	if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.EROFS) {
		b.Skipf("a host needs CAP_SYS_ADMIN, CAP_NET_ADMIN and a writable /proc/sys: %v", err)
	}
	b.Must(err)

	inside := *b
	inside.Env = slices.Clone(b.Env)
	inside.Prefix = []string{"nsenter", fmt.Sprintf("--net=/proc/%d/fd/%d", os.Getpid(), h.namespace.Fd())}
	h.bed = &inside
	// The device's queue is long so that only the Link loses packets. The route
	// names cubic because a namespace's default is limited to the machine's
	// tcp_allowed_congestion_control. A socket can choose another once it is connected.
	h.bed.Tool("ip", "-batch", b.File(".ip", fmt.Sprintf(`link set lo up
link set %[1]s addrgenmode none
link set %[1]s mtu %[2]d txqueuelen %[5]d up
address add %[3]s/32 dev %[1]s
route add %[4]s/32 dev %[1]s congctl cubic
`, deviceName, mtuBytes, address, peer, deviceQueuePackets)))
	// The machine's default discipline might pace the packets.
	h.bed.Tool("tc", "qdisc", "replace", "dev", deviceName, "root", "pfifo")
	return h
}

func (h *host) receive(packet []byte) {
	if _, err := unix.Write(h.device, packet); err != nil {
		h.bed.Errorf("giving a packet to a host: %v", err)
	}
}

// furnish runs in the new namespace.
func (h *host) furnish() (err error) {
	if h.namespace, err = os.Open(thisNamespace); err != nil {
		return err
	}
	for name, value := range debianBuffers {
		if err := os.WriteFile("/proc/sys/net/ipv4/"+name, []byte(value), 0); err != nil {
			return err
		}
	}
	h.device, err = openTUN()
	return err
}

func openTUN() (int, error) {
	const path = "/dev/net/tun"
	request, err := unix.NewIfreq(deviceName)
	if err != nil {
		return -1, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return -1, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return -1, errors.Join(os.NewSyscallError("TUNSETIFF", err), unix.Close(fd))
	}
	return fd, nil
}

// visit runs work in the namespace to which enter moves the thread. It then moves
// the thread back: ending it would kill every process that it has ever started.
func visit(enter, work func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(thisNamespace)
	if err != nil {
		return err
	}
	defer func() { _ = home.Close() }()
	if err := enter(); err != nil {
		return err
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(fmt.Sprint("a thread cannot return to its network namespace: ", err))
		}
	}()
	return work()
}
