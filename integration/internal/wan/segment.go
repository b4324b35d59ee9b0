package wan

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Headers without options.
const (
	ipHeaderBytes  = 20
	tcpHeaderBytes = 20
)

type tcpFlags uint8

const (
	flagSYN tcpFlags = 0x02
	flagRST tcpFlags = 0x04
	flagACK tcpFlags = 0x10
)

var wire = binary.BigEndian

// segment is what the Link needs of a TCP packet's headers.
type segment struct {
	from, to netip.AddrPort
	seq, ack uint32
	flags    tcpFlags
}

func parseSegment(packet []byte) (s segment, isTCP bool) {
	if len(packet) < ipHeaderBytes || packet[0]>>4 != 4 || packet[9] != unix.IPPROTO_TCP {
		return s, false
	}
	start, fragmentOffset := 4*int(packet[0]&0x0f), wire.Uint16(packet[6:])&0x1fff
	if fragmentOffset != 0 || len(packet) < start+tcpHeaderBytes {
		return s, false
	}
	tcp := packet[start:]
	return segment{
		from:  netip.AddrPortFrom(netip.AddrFrom4([4]byte(packet[12:])), wire.Uint16(tcp)),
		to:    netip.AddrPortFrom(netip.AddrFrom4([4]byte(packet[16:])), wire.Uint16(tcp[2:])),
		seq:   wire.Uint32(tcp[4:]),
		ack:   wire.Uint32(tcp[8:]),
		flags: tcpFlags(tcp[13]),
	}, true
}

func (s segment) opens() bool { return s.flags&(flagSYN|flagACK) == flagSYN }

// reset returns the packet with which a host that knew nothing of s would answer it.
func (s segment) reset() []byte {
	packet := make([]byte, ipHeaderBytes+tcpHeaderBytes)
	ip, tcp := packet[:ipHeaderBytes], packet[ipHeaderBytes:]
	const version, hops = 4, 64
	ip[0], ip[8], ip[9] = version<<4|ipHeaderBytes/4, hops, unix.IPPROTO_TCP
	wire.PutUint16(ip[2:], uint16(len(packet)))
	copy(ip[12:], s.to.Addr().AsSlice())
	copy(ip[16:], s.from.Addr().AsSlice())
	wire.PutUint16(ip[10:], checksum(ip))

	wire.PutUint16(tcp, s.to.Port())
	wire.PutUint16(tcp[2:], s.from.Port())
	wire.PutUint32(tcp[4:], s.ack)
	tcp[12], tcp[13] = tcpHeaderBytes/4<<4, byte(flagRST)
	pseudoHeader := slices.Concat(ip[12:], []byte{0, unix.IPPROTO_TCP, 0, tcpHeaderBytes})
	wire.PutUint16(tcp[16:], checksum(append(pseudoHeader, tcp...)))
	return packet
}

// checksum is the Internet checksum of an even number of bytes.
func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(wire.Uint16(word))
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
