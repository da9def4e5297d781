package bench

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"

	"rplfwd/internal/wire"
)

const (
	destinations = 1024

	// payloadLen makes a host's UDP packet a frame of 128 bytes. Within the mesh
	// the RPL headers come on top.
	payloadLen = 128 - wire.EthernetLen - wire.IPv6Len - wire.UDPLen
)

// traffic is what enters a device, and what must leave it, for each destination.
type traffic struct {
	in, out         [destinations][]byte
	inPort, outPort int
}

// numbered returns the i-th address of a group. Those of two groups share only their
// /64, as the EUI-64s of different vendors do.
func numbered(group byte, i int) netip.Addr {
	a := netip.MustParseAddr("2001:db8:1::").As16()
	a[8] = group << 4
	binary.BigEndian.PutUint16(a[14:], uint16(i))
	return netip.AddrFrom16(a)
}

// datagram returns a UDP packet. No router reads its checksum.
func datagram(src, dst netip.Addr) []byte {
	b := make([]byte, wire.IPv6Len+wire.UDPLen+payloadLen)
	h := wire.Header{Src: wire.AddrFrom(src), Dst: wire.AddrFrom(dst), NextHeader: wire.ProtoUDP, HopLimit: 64}
	h.Put(b, wire.UDPLen+payloadLen)
	binary.BigEndian.PutUint64(b[wire.IPv6Len:], 5683<<48|5683<<32|(wire.UDPLen+payloadLen)<<16|0xffff)
	return b
}

// pattern describes the frames that enter, for the reflector to make them again.
func (tr *traffic) pattern(tb testing.TB) xdpInput {
	first, last := tr.in[0], tr.in[destinations-1]
	p := xdpInput{Len: uint32(len(first)), HeaderWords: uint32(len(first)-payloadLen+7) / 8}
	for i := range p.HeaderWords {
		p.Headers[i] = binary.LittleEndian.Uint64(first[8*i:])
	}
	places := p.DestinationAt[:0]
	for at := 0; at < len(first); at++ {
		if first[at] != last[at] {
			places = append(places, uint8(at))
			at++
		}
	}
	for i, want := range tr.in {
		frame := bytes.Clone(first)
		for _, at := range p.DestinationAt {
			if at != 0 {
				binary.BigEndian.PutUint16(frame[at:], uint16(i))
			}
		}
		if !bytes.Equal(frame, want) || len(tr.out[i]) != len(tr.out[0]) {
			tb.Fatalf("frames differ in more than their destination, at %v:\n%x\n%x", places, first, want)
		}
	}
	return p
}
