package fastpath_test

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"

	"rplfwd/internal/rig"
)

// This file spells packets out from the RFCs' figures. It shares no code with the
// encoders under test.

type station = *rig.Station

// The stations of RFC 9008 Figure 3, and X on the Internet.
var (
	A, B, C, D, E = rig.A, rig.B, rig.C, rig.D, rig.E
	F, G, H, I, J = rig.F, rig.G, rig.H, rig.I, rig.J
	X             = rig.Internet

	hosts = append(rig.Topology{X}, rig.Figure3...)
)

// Addresses that are in no topology.
var (
	nobody    = address("2001:db8:1::dead")
	foreigner = address("2001:db8:bad::1")
	stranger  = &rig.Station{Name: "stranger", Addr: netip.MustParseAddr("2001:db8:1::5"), MAC: []byte{2, 0, 0, 0, 5, 5}}
	uplink    = &rig.Station{Name: "uplink", MAC: rig.UplinkMAC}
	allRPL    = &rig.Station{Name: "all RPL nodes", Addr: netip.MustParseAddr("ff02::1a"), MAC: []byte{0x33, 0x33, 0, 0, 0, 0x1a}}
)

func address(s string) station { return &rig.Station{Name: s, Addr: netip.MustParseAddr(s)} }

// linkLocal is RFC 2464 §4 and §5.
func linkLocal(s station) station {
	m := s.MAC
	return &rig.Station{MAC: m, Addr: netip.AddrFrom16([16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})}
}

// A layer is a header or a message, and the Next Header value that names it.
type layer struct {
	proto     byte
	data      []byte
	extension bool // its first byte names the layer after it
}

type packet []byte

// ipv6 is RFC 8200 §3.
func ipv6(src, dst station, hopLimit byte, layers ...layer) packet {
	p := slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, 59, hopLimit}, src.Addr.AsSlice(), dst.Addr.AsSlice())
	namedAt := 6
	for _, l := range layers {
		p[namedAt], namedAt = l.proto, len(p)
		if p = append(p, l.data...); l.extension {
			p[namedAt] = 59
		}
	}
	binary.BigEndian.PutUint16(p[4:], uint16(len(p)-40))
	return p
}

// with returns a copy with a traffic class and a flow label.
func (p packet) with(class byte, label uint32) packet {
	return slices.Concat(binary.BigEndian.AppendUint32(nil, 6<<28|uint32(class)<<20|label), p[4:])
}

// patched returns a copy with other bytes at an offset.
func patched(b []byte, at int, with ...byte) []byte {
	b = slices.Clone(b)
	copy(b[at:], with)
	return b
}

func inner(p packet) layer { return layer{proto: 41, data: p} }

// extension is a header whose bytes after the Next Header are given in hexadecimal.
func extension(proto byte, rest string) layer { return layer{proto, spell("00" + rest), true} }

// The flags of RFC 6553 §3.
const (
	up       = 0x00
	down     = 0x80
	rankErr  = 0x40
	returned = 0x20
)

// rpi is a Hop-by-Hop header with an RPI 0x23 of instance 0.
func rpi(flags byte, rank uint16) layer { return rpiOf(0x23, flags, 0, rank) }

func rpiOf(optionType, flags, instance byte, rank uint16) layer {
	return layer{0, []byte{0, 0, optionType, 4, flags, instance, byte(rank >> 8), byte(rank)}, true}
}

// rh3 is rh3Of for the addresses of Figure 3, which share ten bytes.
func rh3(left int, hops ...station) layer { return rh3Of(10, 10, left, hops...) }

// rh3Of is RFC 6554 §3.
func rh3Of(cmprI, cmprE, left int, hops ...station) layer {
	b := []byte{0, 0, 3, byte(left), byte(cmprI<<4 | cmprE), 0, 0, 0}
	for i, hop := range hops {
		elided := cmprI
		if i == len(hops)-1 {
			elided = cmprE
		}
		b = append(b, hop.Addr.AsSlice()[elided:]...)
	}
	pad := -len(b) & 7
	b = append(b, make([]byte, pad)...)
	b[1], b[5] = byte(len(b)/8-1), byte(pad<<4)
	return layer{43, b, true}
}

// fragmentOf is a Fragment header (RFC 8200 §4.5) and a part of a packet in a tunnel.
func fragmentOf(p packet, from, to int, id uint32) layer {
	field := uint32(41<<24 | from)
	if to < len(p) {
		field |= 1
	}
	header := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, field), id)
	return layer{proto: 44, data: append(header, p[from:to]...)}
}

// checksummed fills in the checksum at an offset (RFC 8200 §8.1).
func checksummed(src, dst station, proto byte, at int, msg []byte) layer {
	all := slices.Concat(src.Addr.AsSlice(), dst.Addr.AsSlice(), []byte{byte(len(msg) >> 8), byte(len(msg)), 0, proto}, msg, []byte{0})
	sum := 0
	for i := 0; i+1 < len(all); i += 2 {
		sum += int(binary.BigEndian.Uint16(all[i:]))
	}
	binary.BigEndian.PutUint16(msg[at:], uint16(0xffff-sum%0xffff))
	return layer{proto: proto, data: msg}
}

func filler(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(1 + i%251)
	}
	return b
}

// dataLen keeps compressed frames over Ethernet's 60 bytes.
const dataLen = 48

func udp(src, dst station) layer { return udpOf(src, dst, dataLen) }

// udpOf goes from port 40000 to port 9, with n bytes of data.
func udpOf(src, dst station, n int) layer {
	return checksummed(src, dst, 17, 6, append([]byte{0x9c, 0x40, 0, 9, byte((n + 8) >> 8), byte(n + 8), 0, 0}, filler(n)...))
}

func tcp(src, dst station) layer {
	return checksummed(src, dst, 6, 16, spell("9c40 0009 00000001 00000001 5010 ffff 0000 0000"))
}

func icmp(src, dst station, icmpType, code byte, field uint32, body []byte) layer {
	return checksummed(src, dst, 58, 2, append(binary.BigEndian.AppendUint32([]byte{icmpType, code, 0, 0}, field), body...))
}

func echo(src, dst station) layer { return icmp(src, dst, 128, 0, 0x10001, filler(dataLen)) }
func dao(src, dst station) layer  { return icmp(src, dst, 155, 2, 7, nil) }

// ICMPv6 errors (RFC 4443 §3).
const (
	unreachable = 1
	tooBig      = 2
	exceeded    = 3
	problem     = 4
)

// icmpError quotes as much as fits in 1280 bytes.
func icmpError(src, dst station, icmpType, code byte, field uint32, about packet) layer {
	return icmp(src, dst, icmpType, code, field, about[:min(len(about), 1280-48)])
}

// datagram is a UDP packet with no other header.
func datagram(src, dst station, hopLimit byte) packet { return ipv6(src, dst, hopLimit, udp(src, dst)) }

// sized is a datagram of n bytes in all.
func sized(src, dst station, hopLimit byte, n int) packet {
	return ipv6(src, dst, hopLimit, udpOf(src, dst, n-48))
}

// spell decodes hexadecimal, in which <B> stands for the interface identifier of
// a station and [B] for its address.
func spell(s string) []byte {
	b, err := hex.DecodeString(speller.Replace(s))
	if err != nil {
		panic(err)
	}
	return b
}

var speller = func() *strings.Replacer {
	pairs := []string{" ", ""}
	for _, s := range hosts {
		name, addr := s.Name, hex.EncodeToString(s.Addr.AsSlice())
		if s == X {
			name = "X"
		}
		pairs = append(pairs, "<"+name+">", addr[16:], "["+name+"]", addr)
	}
	return strings.NewReplacer(pairs...)
}()

// nhc compresses a UDP header whose ports need all their bits (RFC 6282 §4.3.3).
func nhc(udp layer) []byte { return slices.Concat([]byte{0xf0}, udp.data[:4], udp.data[6:]) }

// plain is a frame of EtherType 0x86DD.
func plain(from, to station, p []byte) []byte { return rig.Ethernet(to.MAC, from.MAC, 0, 0x86dd, p) }

// lowpan is a frame of EtherType 0xA0ED, whose headers are spelled out.
func lowpan(from, to station, headers string, rest []byte) []byte {
	return rig.Ethernet(to.MAC, from.MAC, 0, 0xa0ed, append(spell(headers), rest...))
}

// tagged puts a VLAN tag on a frame.
func tagged(tag string, frame []byte) []byte {
	return slices.Concat(frame[:12], spell(tag), frame[12:])
}
