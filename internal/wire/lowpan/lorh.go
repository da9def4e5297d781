package lowpan

import "rplfwd/internal/wire"

// The general format (RFC 8138 §4).
const (
	lorhLen   = 2
	lorhMask  = 0b11 << 6
	formMask  = 0b111 << 5
	critical  = 0b100 << 5
	elective  = 0b101 << 5
	fieldMask = 0b11111 // the length of an elective 6LoRH, the TSE of a critical one

	typeRPI    = 5 // critical
	typeTunnel = 6 // elective
)

// The RPI-6LoRH (RFC 8138 §6.3).
const (
	rpiFlagsShift = 3
	rpiNoInstance = 0x02 // I
	rpiShortRank  = 0x01 // K

	// MaxRPILen is the most that PutRPI writes.
	MaxRPILen = 5
	minRPILen = 3
)

// minTunnelLen is the size of an IP-in-IP-6LoRH without an address (RFC 8138 §7).
const minTunnelLen = 3

// A Span is a part of a packet. An empty one stands for a missing header.
type Span struct{ At, Len int }

// In returns the bytes of a span.
func (s Span) In(packet []byte) []byte { return packet[s.At : s.At+s.Len] }

// A Chain is the 6LoRHs that belong to one IPv6 header: to a tunnel's if it ends
// in an IP-in-IP-6LoRH, and else to the IPHC after it (RFC 8138 §3.2.2).
type Chain struct {
	Route, RPI, Tunnel Span
	End                int
}

// IsEmpty reports whether the chain holds no 6LoRH that we know.
func (c *Chain) IsEmpty() bool { return c.Route.Len|c.RPI.Len|c.Tunnel.Len == 0 }

// ParseFirst reads the paging dispatch, if any, and the outermost chain.
func (c *Chain) ParseFirst(packet []byte) error {
	*c = Chain{}
	switch {
	case len(packet) == 0:
		return ErrTruncated
	case packet[0] == Page1:
		return c.Parse(packet, 1)
	case packet[0] == Page0:
		c.End = 1
	}
	return nil
}

// Parse reads the chain at an offset in a packet of Page 1. It skips unknown
// elective 6LoRHs, and refuses unknown critical ones.
func (c *Chain) Parse(packet []byte, at int) error {
	*c = Chain{}
	for c.Tunnel.Len == 0 {
		if at+lorhLen > len(packet) {
			return ErrTruncated
		}
		first, lorhType := packet[at], packet[at+1]
		if first&lorhMask != critical&lorhMask {
			break
		}
		h := Span{At: at}
		switch {
		case first&formMask == elective:
			h.Len = lorhLen + int(first&fieldMask)
			if lorhType == typeTunnel {
				if h.Len < minTunnelLen || h.Len > minTunnelLen+wire.AddrLen {
					return ErrMalformed
				}
				c.Tunnel = h
			}
		case lorhType <= maxSRHType:
			h.Len = Route(packet[at:]).headerLen()
			if c.Route.Len == 0 {
				c.Route.At = at
			}
			if c.RPI.Len != 0 || c.Route.At+c.Route.Len != at {
				return ErrMalformed
			}
			c.Route.Len += h.Len
		case lorhType == typeRPI:
			if c.RPI.Len != 0 {
				return ErrMalformed
			}
			h.Len = MaxRPILen - int(first&rpiNoInstance>>1) - int(first&rpiShortRank)
			c.RPI = h
		default:
			return ErrDispatch
		}
		at += h.Len
	}
	if at > len(packet) {
		return ErrTruncated
	}
	c.End = at
	return nil
}

// ReadRPI reads a whole RPI-6LoRH.
func ReadRPI(b []byte) wire.RPI {
	rpi := wire.RPI{Flags: b[0] << rpiFlagsShift & wire.RPIFlagsMask}
	n := lorhLen
	if b[0]&rpiNoInstance == 0 {
		rpi.Instance = b[n]
		n++
	}
	rpi.SenderRank = uint16(b[n]) << 8
	if b[0]&rpiShortRank == 0 {
		rpi.SenderRank |= uint16(b[n+1])
	}
	return rpi
}

// PutRPI writes the shortest RPI-6LoRH that loses nothing, and returns its size.
func PutRPI(b []byte, rpi wire.RPI) int {
	b[0], b[1] = critical|rpi.Flags&wire.RPIFlagsMask>>rpiFlagsShift, typeRPI
	n := lorhLen
	if rpi.Instance == 0 {
		b[0] |= rpiNoInstance
	} else {
		b[n] = rpi.Instance
		n++
	}
	b[n] = byte(rpi.SenderRank >> 8)
	if byte(rpi.SenderRank) == 0 {
		b[0] |= rpiShortRank
		return n + 1
	}
	b[n+1] = byte(rpi.SenderRank)
	return n + 2
}

// A Tunnel is a whole IP-in-IP-6LoRH (RFC 8138 §7).
type Tunnel []byte

func (t Tunnel) HopLimit() uint8     { return t[lorhLen] }
func (t Tunnel) SetHopLimit(v uint8) { t[lorhLen] = v }

// Encapsulator returns the tunnel's source.
func (t Tunnel) Encapsulator(root wire.Addr) wire.Addr {
	if len(t) == minTunnelLen {
		return root
	}
	return root.WithSuffix(t[minTunnelLen:])
}

// PutTunnel writes the Page 1 dispatch and the chain of a tunnel from src along a
// route, and returns their size. rpi may be nil. The route is empty where its
// only hop is implied: the root on the way up, the inner destination on the way
// down.
func PutTunnel(b []byte, src, root wire.Addr, hopLimit uint8, rpi *wire.RPI, route []wire.Addr) int {
	n := putChain(b, src, rpi, route)
	size := 0
	if src != root {
		size = entrySize(srhType(src, root))
	}
	b[n], b[n+1], b[n+2] = elective|byte(1+size), typeTunnel, hopLimit
	src.PutSuffix(b[n+minTunnelLen:][:size])
	return n + minTunnelLen + size
}

// putChain writes the Page 1 dispatch, a route and an RPI.
func putChain(b []byte, src wire.Addr, rpi *wire.RPI, route []wire.Addr) int {
	b[0] = Page1
	n := 1
	if len(route) > 0 {
		n += PutRoute(b[n:], route, src)
	}
	if rpi != nil {
		n += PutRPI(b[n:], *rpi)
	}
	return n
}
