package closedloop

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
)

// traffic is what enters a device for each destination, and what must then leave it.
type traffic struct {
	destinations    int // a power of two
	payloadLen      int // the end of a frame, which no device changes
	inPort, outPort int

	// queues is the number of loops side by side, each on a queue and a CPU of its own.
	queues int

	in  func(destination int) []byte
	out func(destination int) [][]byte
}

// destination is the reflector's choice for a packet.
func (tr *traffic) destination(packet uint32) int {
	return int(packet*0x9e3779b1) & (tr.destinations - 1)
}

// A station is a node or a host. Its addresses end in its number.
type station struct {
	group  byte
	number int
}

var (
	prefix  = netip.MustParsePrefix("2001:db8:1::/64")
	group   = netip.MustParseAddr("ff05::1:3")
	gateway = netip.MustParseAddr("fe80::1")

	outside = station{group: 0xfe}
)

// addr shares only its /64 with another group's, as the EUI-64s of two vendors do.
func (s station) addr() netip.Addr {
	a := prefix.Addr().As16()
	if s == outside {
		a[5] = 0xff
	}
	a[8] = s.group + 1
	binary.BigEndian.PutUint32(a[12:], uint32(s.number))
	return netip.AddrFrom16(a)
}

func (s station) mac() wire.MAC { return 2<<40 | wire.MAC(s.group)<<32 | wire.MAC(s.number) }

const headersLen = wire.EthernetLen + wire.IPv6Len + wire.UDPLen

// datagram returns a frame of UDP. No router reads its checksum.
func datagram(to, from wire.MAC, src, dst netip.Addr, frameLen int) []byte {
	b := make([]byte, frameLen)
	to.Put(b)
	from.Put(b[wire.MACLen:])
	binary.BigEndian.PutUint16(b[2*wire.MACLen:], wire.EtherTypeIPv6)
	h := wire.Header{Src: wire.AddrFrom(src), Dst: wire.AddrFrom(dst), NextHeader: wire.ProtoUDP, HopLimit: 200}
	udp := b[wire.EthernetLen+wire.IPv6Len:]
	h.Put(b[wire.EthernetLen:], len(udp))
	binary.BigEndian.PutUint64(udp, 5683<<48|5683<<32|uint64(len(udp))<<16|0xffff)
	return b
}

// numberedAt returns where the frames for the first and the last destination hold its
// number.
func numberedAt(first, last []byte, number int) (offsets []int) {
	want := binary.BigEndian.AppendUint32(nil, uint32(number))
	for at := 0; number != 0 && at+len(want) <= len(first); at++ {
		if bytes.HasPrefix(last[at:], want) && binary.BigEndian.Uint32(first[at:]) == 0 {
			offsets = append(offsets, at)
		}
	}
	return offsets
}

// describe tells the reflector how to check the frames and make them again.
func (tr *traffic) describe() (xdpTraffic, error) {
	last := tr.destinations - 1
	in, out := tr.in(0), tr.out(0)
	if len(out) == 0 {
		return xdpTraffic{}, fmt.Errorf("this frame is not forwarded: %x", in)
	}
	d := xdpTraffic{
		HeaderWords: uint32(len(in)-tr.payloadLen+7) / 8, InLen: uint32(len(in)),
		OutLen: uint32(len(out[0])), FanOut: uint32(len(out)), Destinations: uint32(tr.destinations),
	}
	inAt := numberedAt(in, tr.in(last), last)
	if int(d.HeaderWords) > len(d.Headers) || len(inAt) > len(d.InAt) {
		return d, fmt.Errorf("the reflector cannot make this frame: %x", in)
	}
	for i := range d.HeaderWords {
		d.Headers[i] = binary.LittleEndian.Uint64(in[8*i:])
	}
	remade := slices.Clone(in)
	for i, at := range inAt {
		d.InAt[i] = uint8(at)
		binary.BigEndian.PutUint32(remade[at:], uint32(last))
	}
	if !bytes.Equal(remade, tr.in(last)) {
		return d, fmt.Errorf("frames differ in more than their destination:\n%x\n%x", in, tr.in(last))
	}
	if outAt := numberedAt(out[0], tr.out(last)[0], last); len(outAt) > 1 {
		d.OutAt = [2]uint16{uint16(outAt[0]), uint16(outAt[len(outAt)-1])}
	}
	return d, nil
}
