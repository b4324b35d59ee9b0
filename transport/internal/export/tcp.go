package export

import (
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

// keepAlive gives a connection that only waits something to be acknowledged, so
// that its death shows within seconds. The kernel's own verdict comes much later.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: 120}

// CheckCongestion says why this process cannot use a TCP congestion control.
func CheckCongestion(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil // then no connection will be made either
	}
	defer osfile.CloseQuietly(fd)
	const longestName = 15 // the kernel would cut a longer one
	switch err := unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name); {
	case err == unix.EPERM:
		return fmt.Errorf("the congestion control %q is not among net.ipv4.tcp_allowed_congestion_control", name)
	case err != nil, len(name) > longestName:
		return fmt.Errorf("this kernel has no congestion control %q: see net.ipv4.tcp_available_congestion_control", name)
	}
	return nil
}

// tuneConnected follows the handshake. A route's congestion control would override
// one that was chosen before connecting. On other sockets than TCP's it does nothing.
func tuneConnected(conn Conn, congestion string) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			// This would also end a connection whose server is slow to read.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 0)
			if congestion == "" && readTCP(int(fd)).leastRoundTrip >= farRoundTrip {
				congestion = "bbr"
			}
			if congestion != "" {
				_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion) // the default works too
			}
		})
	}
}

// ChooseCongestion gives another protocol's connection what an export's gets: the
// congestion control that is named, or else BBR if its peer is not near.
func ChooseCongestion(conn Conn, congestion string) {
	if raw, err := conn.SyscallConn(); err == nil && congestion == "" {
		_ = raw.Control(func(fd uintptr) {
			if readTCP(int(fd)).roundTrip >= farRoundTrip {
				congestion = "bbr"
			}
		})
	}
	tuneConnected(conn, congestion)
}

// tcpState is what the kernel knows of one connection. It is zero for other sockets.
type tcpState struct {
	roundTrip, retransmit time.Duration
	leastRoundTrip        time.Duration
	heard                 time.Duration // since the peer's last packet
	tries                 int           // to get an acknowledgement, that have had none yet
	segments, resent      int64
}

func readTCP(fd int) tcpState {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return tcpState{}
	}
	const leastRetransmit = 200 * time.Millisecond
	probes := int(info.Probes)
	if info.Notsent_bytes > 0 {
		probes = max(probes-2, 0) // a peer whose window is closed ignores probes that come close together
	}
	return tcpState{
		roundTrip:      time.Duration(info.Rtt) * time.Microsecond,
		retransmit:     time.Duration(info.Rtt)*time.Microsecond + max(4*time.Duration(info.Rttvar)*time.Microsecond, leastRetransmit),
		leastRoundTrip: time.Duration(info.Min_rtt) * time.Microsecond,
		heard:          time.Duration(min(info.Last_ack_recv, info.Last_data_recv)) * time.Millisecond,
		tries:          int(info.Retransmits) + probes, segments: int64(info.Data_segs_out), resent: int64(info.Total_retrans),
	}
}

const (
	// A side is in doubt when its connections together have made this many tries in
	// vain. Loss does that to one connection now and then, so one alone needs more.
	triesTogether = 3
	triesAlone    = 4
	// It is dead if nothing is heard within this many retransmission times of that.
	retransmitsToDeath = 2
	// lossMemory is the number of segments over which loss is averaged.
	lossMemory = 20_000
)

// pulse judges by TCP's own account whether a side's bytes get through. Its times
// are on the engine's clock.
type pulse struct {
	takenAt          time.Duration
	together, alone  doubt
	roundTrip        time.Duration
	idleRoundTrip    time.Duration // the least of the first connection's handshake
	segments, resent float64
}

type doubt struct {
	raised bool
	since  time.Duration
	dead   bool
}

// update takes in whether there is cause for doubt, and how long ago the connections in question last heard their peer.
func (d *doubt) update(now time.Duration, cause bool, heard, retransmit time.Duration) {
	if !cause || !d.raised || heard < now-d.since {
		*d = doubt{raised: cause, since: now}
	}
	d.dead = now-d.since > retransmitsToDeath*retransmit
}

func (p *pulse) take(now time.Duration, links []*link) {
	if now-p.takenAt < sampleInterval {
		return
	}
	var all, worst tcpState
	var busy time.Duration
	for i, l := range links {
		if l.onItsOwn() {
			continue
		}
		s := l.wire.tcp()
		if all.heard = min(all.heard, s.heard); i == 0 {
			all.heard = s.heard
		}
		all.tries, all.retransmit = all.tries+s.tries, max(all.retransmit, s.retransmit)
		if l.owed > 0 { // an idle connection's is out of date
			all.roundTrip, busy = all.roundTrip+s.roundTrip, busy+1
		}
		if l.owed > 0 && s.tries > worst.tries {
			worst = s
		}
		p.segments, p.resent = p.segments+float64(s.segments-l.tcp.segments), p.resent+float64(s.resent-l.tcp.resent)
		l.tcp = s
	}
	if p.segments > lossMemory {
		p.segments, p.resent = p.segments/2, p.resent/2
	}
	p.takenAt, p.roundTrip = now, all.roundTrip/max(busy, 1)
	p.together.update(now, all.tries >= triesTogether, all.heard, all.retransmit)
	p.alone.update(now, worst.tries >= triesAlone, worst.heard, worst.retransmit)
}

func (p *pulse) dead() bool { return p.together.dead || p.alone.dead }

func (p *pulse) loss() float64 { return min(max(p.resent/max(p.segments, 1), 0), 1) }
