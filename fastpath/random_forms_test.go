package fastpath_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"rplfwd/internal/rig"
)

func sharedBytes(a, b netip.Addr) (n int) {
	for x, y := a.As16(), b.As16(); n < 16 && x[n] == y[n]; {
		n++
	}
	return n
}

// plainFrame spells a scene out, with any RH3 compression that fits.
func (g generator) plainFrame(s scene) []byte {
	payload := layer{proto: s.Proto, data: s.Message}
	for i, h := range slices.Backward(s.Headers) {
		var layers []layer
		if h.RPI != nil {
			layers = append(layers, rpiOf(s.config.RPIType, h.RPI.Flags, h.RPI.Instance, h.RPI.Rank))
		}
		if len(h.Ahead) > 0 {
			shared, hops := 15, []station{}
			for _, hop := range h.Ahead {
				shared, hops = min(shared, sharedBytes(hop, h.Dst)), append(hops, &rig.Station{Addr: hop})
			}
			layers = append(layers, rh3Of(pick(g, shared, g.IntN(shared+1)), pick(g, shared, g.IntN(shared+1)), len(hops), hops...))
		}
		if i < len(s.Headers)-1 {
			h.Class, h.Label = s.innermost().Class&3, 0
		}
		payload = inner(ipv6(&rig.Station{Addr: h.Src}, &rig.Station{Addr: h.Dst}, h.HopLimit, append(layers, payload)...).with(h.Class, h.Label))
	}
	return rig.Pad(s.frame(0x86dd, payload.data))
}

// compressedFrame spells a scene out in any of the ways that RFC 8138 allows, not
// only the shortest. It may be one that Ethernet would pad.
func (g generator) compressedFrame(s scene) []byte {
	b, last := []byte{0xf1}, s.innermost()
	final := last.final()
	srcRef, dstRef := linkLocal(s.from).Addr, linkLocal(s.to).Addr
	for i, h := range s.Headers {
		route, isTunnel := slices.Concat([]netip.Addr{h.Dst}, h.Ahead), i < len(s.Headers)-1
		n := len(route)
		if isTunnel {
			srcRef, dstRef = h.Src, route[n-1]
		}
		switch goesDown := h.RPI != nil && h.RPI.Flags&down != 0; {
		case !isTunnel && (n == 1 || route[n-2] != final && g.oneIn(2)):
			route = route[:n-1]
		case isTunnel && n == 1 && h.RPI != nil && !goesDown && h.Dst == A.Addr && !g.oneIn(4):
			route = nil
		case isTunnel && n == 1 && goesDown && h.Dst == final && s.config.Storing && !g.oneIn(4):
			route, dstRef = nil, netip.Addr{}
		}
		b = g.appendRoute(b, h.Src, route)
		if h.RPI != nil {
			b = g.appendRPI(b, *h.RPI)
		}
		if isTunnel {
			size := pick(g, 16-sharedBytes(h.Src, A.Addr), 16)
			b = append(append(b, 0xa1+byte(size), 6, h.HopLimit), h.Src.AsSlice()[16-size:]...)
		}
	}
	last.Dst = final
	return s.frame(0xa0ed, g.appendIPHC(b, last, srcRef, dstRef, layer{proto: s.Proto, data: s.Message}))
}

func (g generator) appendRoute(b []byte, reference netip.Addr, route []netip.Addr) []byte {
	headerAt := -1
	for _, hop := range route {
		var srhType byte
		for 1<<srhType < 16-sharedBytes(hop, reference) || srhType < 4 && g.oneIn(4) {
			srhType++
		}
		if headerAt >= 0 && b[headerAt+1] == srhType && !g.oneIn(4) {
			b[headerAt]++
		} else {
			headerAt, b = len(b), append(b, 0x80, srhType)
		}
		b, reference = append(b, hop.AsSlice()[16-1<<srhType:]...), hop
	}
	return b
}

func (g generator) appendRPI(b []byte, rpi rplInfo) []byte {
	h := []byte{0x80 | rpi.Flags>>3, 5, rpi.Instance, byte(rpi.Rank >> 8), byte(rpi.Rank)}
	if h[4] == 0 && !g.oneIn(4) {
		h[0], h = h[0]|1, h[:4]
	}
	if h[2] == 0 && !g.oneIn(4) {
		h[0] |= 2
		h = slices.Delete(h, 2, 3)
	}
	return append(b, h...)
}

func (g generator) appendIPHC(b []byte, h header, srcRef, dstRef netip.Addr, message layer) []byte {
	at, class := len(b), h.Class>>2|h.Class<<6
	b = append(b, 0x60, 0)
	switch {
	case g.oneIn(4) || h.Label != 0 && h.Class > 3:
		b = binary.BigEndian.AppendUint32(b, uint32(class)<<24|h.Label)
	case h.Label != 0:
		b[at] |= 1 << 3
		b = append(b, class|byte(h.Label>>16), byte(h.Label>>8), byte(h.Label))
	case class != 0:
		b[at] |= 2 << 3
		b = append(b, class)
	default:
		b[at] |= 3 << 3
	}
	if message.proto == 17 && !g.oneIn(4) {
		b[at] |= 4
		message.data = nhc(message)
	} else {
		b = append(b, message.proto)
	}
	if code := bytes.IndexByte([]byte{1, 64, 255}, h.HopLimit); code >= 0 && !g.oneIn(4) {
		b[at] |= byte(code + 1)
	} else {
		b = append(b, h.HopLimit)
	}
	for _, pair := range [][2]netip.Addr{{h.Src, srcRef}, {h.Dst, dstRef}} {
		mode, addr := byte(0), pair[0].AsSlice()
		switch {
		case !rig.Prefix.Contains(pair[0]) || g.oneIn(4):
		case pair[1].IsValid() && bytes.Equal(addr[8:], pair[1].AsSlice()[8:]):
			mode, addr = 7, nil
		case pair[0] == shortAddr.Addr:
			mode, addr = 6, addr[14:]
		default:
			mode, addr = 5, addr[8:]
		}
		b[at+1] = b[at+1]<<4 | mode
		b = append(b, addr...)
	}
	return append(b, message.data...)
}
