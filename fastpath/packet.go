package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// An origin says how far a packet is trusted.
type origin uint8

const (
	fromStranger origin = iota // no RPI, from an unknown link address
	fromMesh                   // from a RPL node
	fromRoot                   // out of a tunnel from the root, which has checked its source
	fromLeaf                   // from a registered RPL-unaware leaf
	fromOutside                // from an uplink, or forwarded by Linux
	fromExternal               // forwarded by Linux from an external prefix that this node serves
	fromSelf
)

// noPort is the ingress of a frame that belongs to no port, and is not counted.
const noPort = 0xff

// maxHeaders bounds the extension and IPv6 headers that follow a packet's first.
const maxHeaders = 16

// A packet is a frame on its way, with what has been learnt about it.
type packet struct {
	wire.Buffer
	instance        *tables.InstanceEntry // nil while the node has none
	registration    *tables.Way           // of a leaf's source, if that has been looked up
	from, to        station
	ingress, egress uint8
	origin          origin

	wasCompressed bool // it came with a 6LoRH, and leaves with one
	tunnelled     bool // it came out of a tunnel
	onTree        bool // its copies for the children on a multicast tree have been made
	reported      bool // one of its copies has caused an error

	// What readHeader and parse found: the addresses, the RPL Option's offset or 0, and
	// the header that follows the Hop-by-Hop header.
	next          uint8
	src, dst      wire.Addr
	rpiAt, nextAt int
}

func ownPacket(mem []byte, n int) packet {
	return packet{
		Buffer:  wire.Buffer{Mem: mem, Start: Headroom, End: Headroom + n},
		ingress: tables.HostPort,
		origin:  fromSelf,
	}
}

// ip returns the packet, once trim has passed.
func (p *packet) ip() wire.IPv6 { return p.Bytes() }

// header returns the packet's IPv6 header alone, whose fields need no check of bounds.
func (p *packet) header() wire.IPv6 {
	return p.Mem[p.Start : p.Start+wire.IPv6Len : p.Start+wire.IPv6Len]
}

// rpi returns the RPL Option without its sub-TLVs, or nil.
func (p *packet) rpi() wire.RPLOption {
	if p.rpiAt == 0 {
		return nil
	}
	at := p.Start + p.rpiAt
	return p.Mem[at : at+wire.RPLOptionLen : at+wire.RPLOptionLen]
}

// rpiInstance returns the RPLInstanceID of a packet that has an RPI.
func (p *packet) rpiInstance() uint8 { return p.Mem[p.Start+p.rpiAt+wire.RPIInstanceOffset] }

// namesUnknownInstance reports whether a packet has the RPI of an instance that this
// node is not in, so that the default one stands in.
func (p *packet) namesUnknownInstance() bool {
	return p.rpiAt != 0 && p.rpiInstance() != p.instance.ID
}

// isTunnel reports whether a packet carries another, or a fragment of one.
func (p *packet) isTunnel() bool {
	rest := p.Bytes()[p.nextAt:]
	return p.next == wire.ProtoIPv6 || p.next == wire.ProtoFragment && len(rest) >= wire.FragmentLen && rest[0] == wire.ProtoIPv6
}

// trim checks and reads the IPv6 header, and cuts off the link's padding.
func (p *packet) trim() (tables.Reason, bool) {
	if p.Len() > 0 && p.Mem[p.Start]>>4 != 6 {
		return tables.ReasonMalformed, false
	}
	if p.Len() >= wire.IPv6Len {
		if end := p.readHeader(); end <= p.End {
			p.End = end
			return 0, true
		}
	}
	return tables.ReasonTruncated, false
}

// readHeader must follow whatever gives a packet another IPv6 header. It returns where
// that says the packet ends.
func (p *packet) readHeader() (end int) {
	h := p.header()
	p.src, p.dst = h.Src(), h.Dst()
	p.rpiAt, p.next, p.nextAt = 0, h.NextHeader(), wire.IPv6Len
	return p.Start + wire.IPv6Len + h.PayloadLen()
}

// parse follows readHeader, and reads the Hop-by-Hop header if there is one (RFC 8200 §4.2).
// With wire.OptionsReport, at is the offset of the option.
func (p *packet) parse() (at int, status wire.OptionsStatus) {
	if p.next == wire.ProtoHopByHop {
		at, status = p.parseOptions()
	}
	return
}

func (p *packet) parseOptions() (at int, status wire.OptionsStatus) {
	after := p.Mem[p.Start+wire.IPv6Len : p.End]
	if wire.LoneRPI(after) != nil {
		p.rpiAt, p.next, p.nextAt = wire.IPv6Len+wire.LoneRPIOffset, after[0], wire.IPv6Len+wire.RPIHeaderLen
		return p.rpiAt, wire.OptionsOK
	}
	header := wire.Extension(wire.ProtoHopByHop, after)
	if header == nil {
		return 0, wire.OptionsMalformed
	}
	p.next, p.nextAt = header[0], wire.IPv6Len+len(header)
	if at, status = wire.ScanOptions(header); at != 0 && status == wire.OptionsOK {
		p.rpiAt = wire.IPv6Len + at
	}
	return wire.IPv6Len + at, status
}

func (f *Forwarder) refuseOptions(p *packet, at int, status wire.OptionsStatus) tables.Reason {
	switch status {
	case wire.OptionsMalformed:
		return tables.ReasonMalformed
	case wire.OptionsReport:
		return f.problem(p, tables.ReasonUnknownHeader, wire.ProblemOption, at)
	}
	return tables.ReasonUnknownHeader
}

// cut removes the extension header of n bytes at an offset. The Next Header field
// that names it lies at namedAt.
func (p *packet) cut(namedAt, at, n int) {
	ip := p.ip()
	ip[namedAt] = ip[at]
	ip.SetPayloadLen(ip.PayloadLen() - n)
	p.Splice(at, n, nil)
}

// removeRPI takes the RPL Option out, with its header if that holds nothing else.
func (p *packet) removeRPI() {
	switch {
	case p.rpiAt == 0:
	case wire.LoneRPI(p.ip().Payload()) != nil:
		p.cut(wire.NextHeaderOffset, wire.IPv6Len, wire.RPIHeaderLen)
		p.nextAt = wire.IPv6Len
	default:
		wire.OptionAt(p.Bytes(), p.rpiAt).Blank()
	}
	p.rpiAt = 0
}

// leaveMesh removes an RPI that would make a node without RPL drop the packet
// (RFC 6550 §11.2.2.1, RFC 9008 §4.2).
func (p *packet) leaveMesh() {
	if p.rpiAt != 0 && p.Mem[p.Start+p.rpiAt] == wire.RPIDiscard {
		p.removeRPI()
	}
}

// nextHopLimit returns the hop limit to send with, or false if it has run out.
// Linux has already counted this node in what comes from the TUN device.
func (p *packet) nextHopLimit() (uint8, bool) {
	hopLimit := p.Mem[p.Start+wire.HopLimitOffset]
	if p.ingress == tables.HostPort {
		return hopLimit, hopLimit > 0
	}
	return hopLimit - 1, hopLimit > 1
}

// cameFromParent reports whether the frame's sender is the parent in the packet's instance.
func (p *packet) cameFromParent() bool {
	in := p.instance
	return binary.BigEndian.Uint64(in.ParentAddr[:]) == p.from.bits && in.ParentAddrLen == p.from.size && in.ParentPort == p.ingress
}

// cameBy reports whether a way leads back to the frame's sender.
func (p *packet) cameBy(way *tables.Way) bool {
	return wayStation(way) == p.from && way.Port == p.ingress && way.AddrLen != 0
}
