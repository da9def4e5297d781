package lowpan

import (
	"encoding/binary"

	"rplfwd/internal/wire"
)

// Extension headers (RFC 6282 §4.2).
const (
	nhcExtension     = 0b1110 << 4
	nhcExtensionMask = 0b1111 << 4
	nhcNext          = 0x01
)

// UDP (RFC 6282 §4.3.3).
const (
	nhcUDP        = 0b11110 << 3
	nhcUDPMask    = 0b11111 << 3
	udpNoChecksum = 0x04

	portsMask     = 0b11
	portsFull     = 0b00
	portsShortDst = 0b01
	portsShortSrc = 0b10
	portsNibbles  = 0b11

	shortPortBase  = 0xf000
	nibblePortBase = 0xf0b0

	maxUDPLen = 7
)

var portsLen = [4]int{portsFull: 4, portsShortDst: 3, portsShortSrc: 3, portsNibbles: 1}

// nhcProto returns the Next Header value that the NHC at the start of b stands for.
func nhcProto(b []byte) (uint8, error) {
	switch {
	case len(b) == 0:
		return 0, ErrTruncated
	case b[0]&nhcUDPMask == nhcUDP:
		return wire.ProtoUDP, nil
	case b[0]&nhcExtensionMask != nhcExtension:
		return 0, ErrDispatch
	}
	switch eid := b[0] >> 1 & 7; eid {
	case 5, 6:
		return 0, ErrMalformed
	default:
		return [8]uint8{
			wire.ProtoHopByHop, wire.ProtoRouting, wire.ProtoFragment, wire.ProtoDestination,
			wire.ProtoMobility, 7: wire.ProtoIPv6,
		}[eid], nil
	}
}

// expandUDP writes the UDP header whose NHC starts b, which runs to the end of the
// packet, and returns the NHC's size. An elided checksum is left zero.
func expandUDP(udp, b []byte) (size int, elided bool, err error) {
	ports := b[0] & portsMask
	size, elided = 1+portsLen[ports], b[0]&udpNoChecksum != 0
	if !elided {
		size += 2
	}
	if len(b) < size {
		return 0, false, ErrTruncated
	}
	var src, dst, checksum uint16
	switch ports {
	case portsFull:
		src, dst = binary.BigEndian.Uint16(b[1:]), binary.BigEndian.Uint16(b[3:])
	case portsShortDst:
		src, dst = binary.BigEndian.Uint16(b[1:]), shortPortBase|uint16(b[3])
	case portsShortSrc:
		src, dst = shortPortBase|uint16(b[1]), binary.BigEndian.Uint16(b[2:])
	case portsNibbles:
		src, dst = nibblePortBase|uint16(b[1]>>4), nibblePortBase|uint16(b[1]&0xf)
	}
	if !elided {
		checksum = binary.BigEndian.Uint16(b[size-2:])
	}
	length := uint16(wire.UDPLen + len(b) - size)
	binary.BigEndian.PutUint64(udp, uint64(src)<<48|uint64(dst)<<32|uint64(length)<<16|uint64(checksum))
	return size, elided, nil
}

// isWholeUDP reports whether b is one UDP datagram, so that its length may be elided.
func isWholeUDP(proto uint8, b []byte) bool {
	return proto == wire.ProtoUDP && len(b) >= wire.UDPLen &&
		int(binary.BigEndian.Uint16(b[wire.UDPLengthOffset:])) == len(b)
}

// putUDP writes the NHC of a UDP header, and returns its size. The checksum stays:
// only the endpoints may waive it (RFC 6282 §4.3.2).
func putUDP(b, udp []byte) int {
	src, dst := binary.BigEndian.Uint16(udp), binary.BigEndian.Uint16(udp[2:])
	_ = b[maxUDPLen-1]
	var ports uint8
	switch {
	case src&^0xf == nibblePortBase && dst&^0xf == nibblePortBase:
		ports, b[1] = portsNibbles, udp[1]<<4|udp[3]&0xf
	case dst&^0xff == shortPortBase:
		ports, b[1], b[2], b[3] = portsShortDst, udp[0], udp[1], udp[3]
	case src&^0xff == shortPortBase:
		ports, b[1], b[2], b[3] = portsShortSrc, udp[1], udp[2], udp[3]
	default:
		copy(b[1:5], udp)
	}
	b[0] = nhcUDP | ports
	n := 1 + portsLen[ports]
	b[n], b[n+1] = udp[wire.UDPChecksumOffset], udp[wire.UDPChecksumOffset+1]
	return n + 2
}

// maxExtensionLen is the most that expandExtension writes.
const maxExtensionLen = 264

// expandExtension writes the extension header whose NHC starts b. It returns the
// sizes of both, and whether another NHC follows.
func expandExtension(header, b []byte, proto uint8) (size, nhcSize int, more bool, err error) {
	more = b[0]&nhcNext != 0
	n := 2
	if more {
		n = 1
	}
	if len(b) <= n {
		return 0, 0, false, ErrTruncated
	}
	length := int(b[n])
	if proto == wire.ProtoFragment {
		// This header has no length to replace. Stacks put 6 here, or its
		// reserved zero.
		length = wire.FragmentLen - 2
	}
	nhcSize = n + 1 + length
	if len(b) < nhcSize {
		return 0, 0, false, ErrTruncated
	}
	size = (2 + length + wire.ExtensionUnit - 1) &^ (wire.ExtensionUnit - 1)
	if size != 2+length && proto != wire.ProtoHopByHop && proto != wire.ProtoDestination {
		return 0, 0, false, ErrMalformed
	}
	header[0], header[1] = b[1], byte(size/wire.ExtensionUnit-1)
	if more {
		if header[0], err = nhcProto(b[nhcSize:]); err != nil {
			return 0, 0, false, err
		}
	}
	copy(header[2:], b[n+1:nhcSize])
	wire.PutPadding(header[2+length : size])
	return size, nhcSize, more, nil
}
