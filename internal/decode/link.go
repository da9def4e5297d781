package decode

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/gopacket/gopacket/layers"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/zep"
)

// Link types that gopacket does not name.
const (
	linkRadio      layers.LinkType = 195 // 802.15.4 with its FCS
	linkRadioNoFCS layers.LinkType = 230
	linkRadioTAP   layers.LinkType = 283
)

const (
	etherTypeIPv4  = 0x0800
	etherTypeQinQ  = 0x88a8
	etherTypeRadio = 0x00f6 // ETH_P_IEEE802154, in cooked captures

	cookedLen  = 16
	cooked2Len = 20
	ipv4Len    = 20

	maxVLANs = 4
)

// A hop is the link addresses that 6LoWPAN elides against. Either may be unknown.
type hop struct {
	src, dst wire.LinkAddr
	cut      bool // the capture lacks the end of the frame
}

var be = binary.BigEndian

func linkAddr(b []byte) wire.LinkAddr {
	a, _ := wire.LinkAddrFromSlice(b)
	return a
}

func (d *Decoder) link(f Frame) error {
	b, h := f.Data, hop{cut: len(f.Data) < f.Length}
	switch f.LinkType {
	case layers.LinkTypeEthernet:
		if len(b) < wire.EthernetLen {
			return cutShort("the Ethernet header")
		}
		h.dst, h.src = linkAddr(b[:wire.MACLen]), linkAddr(b[wire.MACLen:2*wire.MACLen])
		d.add("ethernet", optional("src", h.src), optional("dst", h.dst))
		return d.etherType(be.Uint16(b[2*wire.MACLen:]), b[wire.EthernetLen:], h)
	case layers.LinkTypeLinuxSLL:
		if len(b) < cookedLen {
			return cutShort("the cooked header")
		}
		return d.cooked(be.Uint16(b[14:]), b[6:6+min(be.Uint16(b[4:]), wire.EUI64Len)], b[cookedLen:], h)
	case layers.LinkTypeLinuxSLL2:
		if len(b) < cooked2Len {
			return cutShort("the cooked header")
		}
		return d.cooked(be.Uint16(b), b[12:12+min(b[11], wire.EUI64Len)], b[cooked2Len:], h)
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6:
		if len(b) > 0 && b[0]>>4 == 4 {
			return d.ipv4(b)
		}
		return d.outerIPv6(b)
	case linkRadio, linkRadioNoFCS, linkRadioTAP:
		return d.capturedRadio(f)
	}
	return &fault{causeLinkType, fmt.Sprintf("link type %d", f.LinkType)}
}

// cooked reads what follows a Linux cooked header, which has no destination.
func (d *Decoder) cooked(etherType uint16, src, b []byte, h hop) error {
	h.src = linkAddr(src)
	d.add("cooked", optional("src", h.src))
	if etherType == etherTypeRadio {
		if h.cut {
			return cutShort("the frame")
		}
		return d.radioWithAnyFCS(b)
	}
	return d.etherType(etherType, b, h)
}

func (d *Decoder) etherType(etherType uint16, b []byte, h hop) error {
	for range maxVLANs + 1 {
		switch etherType {
		case wire.EtherTypeIPv6:
			return d.outerIPv6(b)
		case wire.EtherTypeLoWPAN:
			return d.lowpan(b, h)
		case etherTypeIPv4:
			return d.ipv4(b)
		case wire.EtherTypeVLAN, etherTypeQinQ:
			if len(b) < wire.VLANTagLen {
				return cutShort("a VLAN tag")
			}
			d.add("vlan", number("id", be.Uint16(b)&wire.VLANIDMask))
			etherType, b = be.Uint16(b[2:]), b[wire.VLANTagLen:]
		default:
			return d.skip(skipOther)
		}
	}
	return &fault{causeLimit, "too many VLAN tags"}
}

// ipv4 is of interest only as a carrier of ZEP.
func (d *Decoder) ipv4(b []byte) error {
	if len(b) < ipv4Len {
		return cutShort("the IPv4 header")
	}
	const moreOrOffset = 0x3fff
	size := int(b[0]&0xf) * 4
	if b[9] == wire.ProtoUDP && be.Uint16(b[6:])&moreOrOffset == 0 && ipv4Len <= size && size <= len(b) {
		if isZEP, err := d.zep(netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), b[size:]); isZEP {
			return err
		}
	}
	return d.skip(skipOther)
}

// outerIPv6 reads a packet that no 6LoWPAN carried, and that may carry ZEP.
func (d *Decoder) outerIPv6(b []byte) error {
	if p := wire.IPv6(b); len(b) >= wire.IPv6Len && p.NextHeader() == wire.ProtoUDP {
		if isZEP, err := d.zep(p.Src().Netip(), p.Dst().Netip(), b[wire.IPv6Len:]); isZEP {
			return err
		}
	}
	return d.packet(b)
}

// zep reads a UDP datagram if it is ZEP. Away from the usual port, that takes a
// flawless header and a frame that fills the datagram.
func (d *Decoder) zep(src, dst netip.Addr, udp []byte) (isZEP bool, err error) {
	if len(udp) < wire.UDPLen {
		return false, nil
	}
	from, to := netip.AddrPortFrom(src, be.Uint16(udp)), netip.AddrPortFrom(dst, be.Uint16(udp[2:]))
	payload := udp[wire.UDPLen:max(wire.UDPLen, min(len(udp), int(be.Uint16(udp[wire.UDPLengthOffset:]))))]
	h, frame, err := zep.Parse(payload)
	fills := len(frame) > 0 && &frame[len(frame)-1] == &payload[len(payload)-1]
	if errors.Is(err, zep.ErrNotZEP) || from.Port() != zep.Port && to.Port() != zep.Port && !fills {
		return false, nil
	} else if err != nil {
		return true, err
	}
	d.add("zep", optional("src", from), optional("dst", to), number("version", h.Version),
		number("channel", h.Channel).when(!h.Ack), number("device", h.Device).when(!h.Ack),
		number("lqi", h.LQI).when(!h.Ack), number("sequence", h.Sequence).when(h.Version > 1))
	switch {
	case h.Ack:
		return true, d.skip(skipAck)
	case h.Metadata:
		return true, d.radio(frame[:max(len(frame)-2, 0)], zep.MetadataOK(frame))
	}
	return true, d.radio(trimFCS(frame))
}
