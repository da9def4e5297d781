package fastpath_test

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"rplfwd/internal/rig"
)

// This file reads well-formed frames of either form. It shares no code with the
// decoders under test, and TestTsharkAgrees holds it against tshark.

// A dissection is what both forms of a packet have in common.
type dissection struct {
	Headers []header // the outermost first
	Proto   byte
	Message []byte

	has6LoRH bool
}

// A header is an IPv6 header with its RPL artifacts.
type header struct {
	Src, Dst netip.Addr
	HopLimit byte
	Class    byte
	Label    uint32
	RPI      *rplInfo
	Ahead    []netip.Addr // the hops of a source route that follow Dst

	rpiType byte // 0 in a 6LoRH
	hasRH3  bool // consumed or not
	hasSRH  bool
}

// final returns the end of a header's route.
func (h header) final() netip.Addr { return append([]netip.Addr{h.Dst}, h.Ahead...)[len(h.Ahead)] }

type rplInfo struct {
	Flags, Instance byte
	Rank            uint16
}

func (d dissection) innermost() header { return d.Headers[len(d.Headers)-1] }

// A cursor hands out bytes in order.
type cursor []byte

func (c *cursor) take(n int) []byte {
	b := (*c)[:n]
	*c = (*c)[n:]
	return b
}

func (c *cursor) byte() byte { return c.take(1)[0] }

// coalesce is RFC 8138 §4.3.1.
func coalesce(reference netip.Addr, suffix []byte) netip.Addr {
	b := reference.As16()
	copy(b[16-len(suffix):], suffix)
	return netip.AddrFrom16(b)
}

func dissect(frame []byte) dissection {
	c := cursor(frame)
	to, from := &rig.Station{MAC: c.take(6)}, &rig.Station{MAC: c.take(6)}
	if c[0] == 0x81 {
		c.take(4)
	}
	var d dissection
	switch etherType := binary.BigEndian.Uint16(c.take(2)); {
	case etherType == 0x86dd:
		d.readPlain(c, 41)
	case c[0] == 0x41:
		d.readPlain(c[1:], 41)
	default:
		d.readCompressed(c, linkLocal(from).Addr, linkLocal(to).Addr)
	}
	return d
}

func dissectPacket(p []byte) (d dissection) {
	d.readPlain(p, 41)
	return d
}

// readPlain reads RFC 8200's headers, starting with one of type proto.
func (d *dissection) readPlain(c cursor, proto byte) {
	for {
		switch {
		case proto == 41:
			b := c.take(40)
			c = c[:binary.BigEndian.Uint16(b[4:])]
			first := binary.BigEndian.Uint32(b)
			d.Headers = append(d.Headers, header{
				Src: netip.AddrFrom16([16]byte(b[8:])), Dst: netip.AddrFrom16([16]byte(b[24:])),
				HopLimit: b[7], Class: byte(first >> 20), Label: first & 0xfffff,
			})
			proto = b[6]
		case proto == 0 && c[1] == 0 && c[2]&0x3f == 0x23: // RFC 6553 §3
			h, b := &d.Headers[len(d.Headers)-1], c.take(8)
			proto, h.rpiType, h.RPI = b[0], b[2], &rplInfo{b[4], b[5], binary.BigEndian.Uint16(b[6:])}
		case proto == 43 && c[2] == 3: // RFC 6554 §3
			h, b := &d.Headers[len(d.Headers)-1], c.take(8+8*int(c[1]))
			size, lastSize, pad := 16-int(b[4]>>4), 16-int(b[4]&15), int(b[5]>>4)
			var all []netip.Addr
			for entries := cursor(b[8 : len(b)-pad]); len(entries) > 0; {
				if len(entries) == lastSize {
					size = lastSize
				}
				all = append(all, coalesce(h.Dst, entries.take(size)))
			}
			proto, h.hasRH3, h.Ahead = b[0], true, append(h.Ahead, all[len(all)-int(b[3]):]...)
		default:
			d.Proto, d.Message = proto, c
			return
		}
	}
}

// readCompressed is RFC 8138 §3.2, in a DODAG whose root is A.
func (d *dissection) readCompressed(c cursor, linkSrc, linkDst netip.Addr) {
	if c[0] == 0xf1 {
		c.take(1)
	}
	var h header
	var entries [][]byte
	route := func(implied netip.Addr) {
		var hops []netip.Addr
		for i, reference := 0, h.Src; i < len(entries); i++ {
			reference = coalesce(reference, entries[i])
			hops = append(hops, reference)
		}
		if implied.IsValid() && (len(hops) == 0 || hops[len(hops)-1] != implied) {
			hops = append(hops, implied)
		}
		if h.hasSRH = len(entries) > 0; len(hops) > 0 {
			h.Dst, h.Ahead = hops[0], append(h.Ahead, hops[1:]...)
		}
		d.Headers = append(d.Headers, h)
		h, entries = header{}, nil
	}
	for c[0]>>6 == 0b10 {
		d.has6LoRH = true
		switch first, lorhType := c.byte(), c.byte(); {
		case first&0x20 == 0 && lorhType <= 4: // §5.1
			for range 1 + first&0x1f {
				entries = append(entries, c.take(1<<lorhType))
			}
		case first&0x20 == 0: // §6.3
			h.RPI = &rplInfo{Flags: first & 0x1c << 3}
			if first&2 == 0 {
				h.RPI.Instance = c.byte()
			}
			if h.RPI.Rank = uint16(c.byte()) << 8; first&1 == 0 {
				h.RPI.Rank |= uint16(c.byte())
			}
		case lorhType == 6: // §7
			h.HopLimit = c.byte()
			h.Src = coalesce(A.Addr, c.take(int(first&0x1f)-1))
			if h.RPI != nil && h.RPI.Flags&down == 0 {
				h.Dst = A.Addr
			}
			route(netip.Addr{})
			outer := d.innermost()
			linkSrc, linkDst = outer.Src, cmp.Or(outer.final(), linkDst) // §5.2.3
		default:
			c.take(int(first & 0x1f))
		}
	}
	proto, isNHC := h.readIPHC(&c, linkSrc, linkDst)
	for i := range d.Headers {
		if d.Headers[i].Class = h.Class & 3; !d.Headers[i].Dst.IsValid() {
			d.Headers[i].Dst = h.Dst
		}
	}
	route(h.Dst)
	if isNHC {
		proto, c = 17, expandUDP(c)
	}
	d.readPlain(c, proto)
}

// readIPHC is RFC 6282 §3.1, for unicast addresses and context 0.
func (h *header) readIPHC(c *cursor, linkSrc, linkDst netip.Addr) (proto byte, isNHC bool) {
	first, second := c.byte(), c.byte()
	switch first >> 3 & 3 {
	case 0:
		b := c.take(4)
		h.Class, h.Label = b[0]<<2|b[0]>>6, binary.BigEndian.Uint32(b)&0xfffff
	case 1:
		b := c.take(3)
		h.Class, h.Label = b[0]>>6, uint32(b[0]&15)<<16|uint32(b[1])<<8|uint32(b[2])
	case 2:
		b := c.byte()
		h.Class = b<<2 | b>>6
	}
	if isNHC = first&4 != 0; !isNHC {
		proto = c.byte()
	}
	if h.HopLimit = []byte{0, 1, 64, 255}[first&3]; first&3 == 0 {
		h.HopLimit = c.byte()
	}
	read := func(mode byte, link netip.Addr) netip.Addr {
		if mode&7 == 4 {
			return netip.IPv6Unspecified()
		}
		prefix := netip.MustParseAddr("fe80::")
		if mode&4 != 0 {
			prefix = rig.Prefix.Addr()
		}
		link = coalesce(prefix, link.AsSlice()[8:])
		if mode&3 == 2 {
			link = coalesce(link, spell("000000fffe000000"))
		}
		return coalesce(link, c.take([]int{16, 8, 2, 0}[mode&3]))
	}
	h.Src = read(second>>4, linkSrc)
	switch h.Dst = netip.MustParseAddr("ff02::"); second & 15 {
	case 8:
		h.Dst = coalesce(h.Dst, c.take(16))
	case 9, 10:
		h.Dst = netip.AddrFrom16([16]byte{0xff, c.byte()})
		h.Dst = coalesce(h.Dst, c.take(map[byte]int{9: 5, 10: 3}[second&15]))
	case 11:
		h.Dst = coalesce(h.Dst, c.take(1))
	default:
		h.Dst = read(second, linkDst)
	}
	return proto, isNHC
}

// expandUDP is RFC 6282 §4.3.3, with the checksum in-line.
func expandUDP(c cursor) []byte {
	var ports []byte
	switch c.byte() & 3 {
	case 0:
		ports = c.take(4)
	case 1:
		ports = []byte{c.byte(), c.byte(), 0xf0, c.byte()}
	case 2:
		ports = []byte{0xf0, c.byte(), c.byte(), c.byte()}
	case 3:
		b := c.byte()
		ports = []byte{0xf0, 0xb0 | b>>4, 0xf0, 0xb0 | b&15}
	}
	return slices.Concat(ports, binary.BigEndian.AppendUint16(nil, uint16(6+len(c))), c)
}
