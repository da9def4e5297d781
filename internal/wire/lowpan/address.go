package lowpan

import (
	"encoding/binary"

	"rplfwd/internal/wire"
)

// An addrMode is the M, AC and AM bits of an address (RFC 6282 §3.1.1).
type addrMode uint8

const (
	modeMulticast addrMode = 0b1000
	modeStateful  addrMode = 0b0100

	modeFull   addrMode = 0b00
	mode64     addrMode = 0b01
	mode16     addrMode = 0b10
	modeElided addrMode = 0b11

	modeUnspecified = modeStateful | modeFull

	modeGroup48     = modeMulticast | 0b01 // ffXX::00XX:XXXX:XXXX
	modeGroup32     = modeMulticast | 0b10 // ffXX::00XX:XXXX
	modeGroup8      = modeMulticast | 0b11 // ff02::00XX
	modeGroupPrefix = modeMulticast | modeStateful
)

const (
	linkGroupHi = 0xff02 << 48
	low48       = 1<<48 - 1
)

var inlineLen = [16]uint8{16, 8, 2, 0, 0, 8, 2, 0, 16, 6, 4, 1, 6}

// size returns the number of bytes that are carried in-line.
func (m addrMode) size() int { return int(inlineLen[m&dstMask]) }

// expand returns the address whose in-line bytes start b.
func (m addrMode) expand(b []byte, link *Link, contextID uint8, iid uint64) (wire.Addr, error) {
	if m&modeMulticast != 0 {
		return m.expandGroup(b[:m.size()], link.context(contextID))
	}
	switch m &^ modeStateful {
	case modeFull:
		if m == modeUnspecified {
			return wire.Addr{}, nil
		}
		return wire.ReadAddr(b), nil
	case mode64:
		iid = binary.BigEndian.Uint64(b)
	case mode16:
		iid = wire.ShortIID | uint64(binary.BigEndian.Uint16(b))
	}
	if m&modeStateful == 0 {
		return wire.Addr{Hi: wire.LinkLocalHi, Lo: iid}, nil
	}
	c := link.context(contextID)
	if c == nil {
		return wire.Addr{}, ErrContext
	}
	return wire.Addr{Lo: iid}.Under(c.Prefix, c.Mask), nil
}

// expandGroup follows RFC 6282 §3.2.3 and §3.2.4.
func (m addrMode) expandGroup(b []byte, c *Context) (wire.Addr, error) {
	switch m {
	case modeMulticast:
		return wire.ReadAddr(b), nil
	case modeGroup48, modeGroup32:
		return wire.Addr{Hi: (0xff00 | uint64(b[0])) << 48}.WithSuffix(b[1:]), nil
	case modeGroup8:
		return wire.Addr{Hi: linkGroupHi, Lo: uint64(b[0])}, nil
	case modeGroupPrefix:
		if c == nil {
			return wire.Addr{}, ErrContext
		}
		return prefixGroup(c, binary.BigEndian.Uint16(b), binary.BigEndian.Uint32(b[2:])), nil
	}
	return wire.Addr{}, ErrMalformed
}

// prefixGroup builds ffXX:XXLL:PPPP:PPPP:PPPP:PPPP:XXXX:XXXX.
func prefixGroup(c *Context, flags uint16, group uint32) wire.Addr {
	return wire.Addr{
		Hi: 0xff<<56 | uint64(flags)<<40 | uint64(c.Bits)<<32 | c.Prefix.Hi>>32,
		Lo: c.Prefix.Hi<<32 | uint64(group),
	}
}

// put writes the in-line bytes of a, and returns their number.
func (m addrMode) put(b []byte, a wire.Addr) int {
	b = b[:m.size()]
	switch m {
	case modeFull, modeMulticast:
		a.Put(b)
	case modeGroup48, modeGroup32:
		b[0] = byte(a.Hi >> 48)
		a.PutSuffix(b[1:])
	case modeGroupPrefix:
		binary.BigEndian.PutUint16(b, uint16(a.Hi>>40))
		a.PutSuffix(b[2:])
	default:
		a.PutSuffix(b)
	}
	return len(b)
}

func chooseSource(a wire.Addr, link *Link, iid uint64, effort Effort) (addrMode, uint8) {
	if a.IsUnspecified() {
		return modeUnspecified, 0
	}
	return chooseUnicast(a, link, iid, effort)
}

func chooseDestination(a wire.Addr, link *Link, iid uint64, effort Effort) (addrMode, uint8) {
	if a.IsMulticast() {
		return chooseGroup(a, link)
	}
	return chooseUnicast(a, link, iid, effort)
}

// chooseUnicast returns the shortest mode, by the lowest context that gives it.
func chooseUnicast(a wire.Addr, link *Link, iid uint64, effort Effort) (best addrMode, contextID uint8) {
	if a.Hi == wire.LinkLocalHi {
		return chooseIID(a.Lo, ^uint64(0), iid, effort), 0
	}
	for i := range link.Contexts {
		c := &link.Contexts[i]
		if !c.Compress || a.Hi != c.Prefix.Hi || a.Lo&c.Mask.Lo != c.Prefix.Lo {
			continue
		}
		if m := modeStateful | chooseIID(a.Lo, ^c.Mask.Lo, iid, effort); m > best {
			best, contextID = m, uint8(i)
		}
	}
	return best, contextID
}

// chooseIID returns the shortest way to tell the open bits of lo.
func chooseIID(lo, open, iid uint64, effort Effort) addrMode {
	switch {
	case open == 0 || effort == OnLink && (lo^iid)&open == 0:
		return modeElided
	case (lo^wire.ShortIID)&open>>16 == 0:
		return mode16
	}
	return mode64
}

func chooseGroup(a wire.Addr, link *Link) (addrMode, uint8) {
	if a.Hi&low48 == 0 {
		switch {
		case a.Hi == linkGroupHi && a.Lo>>8 == 0:
			return modeGroup8, 0
		case a.Lo>>24 == 0:
			return modeGroup32, 0
		case a.Lo>>40 == 0:
			return modeGroup48, 0
		}
	}
	for i := range link.Contexts {
		if c := &link.Contexts[i]; c.Compress && prefixGroup(c, uint16(a.Hi>>40), uint32(a.Lo)) == a {
			return modeGroupPrefix, uint8(i)
		}
	}
	return modeMulticast, 0
}
