package pace

import (
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// TCP gauges a socket by the kernel's account. Other sockets than TCP's show nothing.
type TCP struct {
	smoothed     float64 // the round trip at the last reading, in microseconds
	acknowledged uint32  // packets, by then
}

// Read takes a Reading of the socket, which is the same each time.
func (t *TCP) Read(fd int) Reading {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return Reading{}
	}
	r := Reading{
		// What has arrived behind a lost packet counts too, or it would all count at once later.
		Delivered: int64(info.Bytes_acked+info.Bytes_received) + int64(info.Sacked)*int64(info.Snd_mss),
		Least:     time.Duration(info.Min_rtt) * time.Microsecond, Losses: int64(info.Total_retrans),
		Sends: info.Bytes_acked > info.Bytes_received,
	}
	if fresh := t.unsmooth(float64(info.Rtt), info.Delivered); fresh > 0 {
		r.RoundTrip = max(time.Duration(fresh)*time.Microsecond, r.Least)
	} else if int64(info.Last_data_sent)*1000 > 2*int64(info.Rtt) { // a download, which has only the receiver's estimate
		r.RoundTrip = time.Duration(info.Rcv_rtt) * time.Microsecond
	}
	return r
}

// unsmooth returns the round trip of the packets that were acknowledged since the last reading, or 0.
// The kernel's figure moves by an eighth for each, so it lags by seconds where we send only requests.
func (t *TCP) unsmooth(smoothed float64, acknowledged uint32) float64 {
	before, packets := t.smoothed, acknowledged-t.acknowledged
	if t.smoothed, t.acknowledged = smoothed, acknowledged; packets == 0 {
		return 0
	} else if before == 0 {
		return smoothed
	}
	kept := math.Pow(7.0/8, float64(packets))
	return max((smoothed-kept*before)/(1-kept), 1)
}

// Socket returns the Gauge of a connection.
func Socket(conn syscall.Conn) Gauge {
	var t TCP
	raw, err := conn.SyscallConn()
	return func() (r Reading) {
		if err == nil {
			_ = raw.Control(func(fd uintptr) { r = t.Read(int(fd)) }) // a closed one shows nothing
		}
		return r
	}
}
