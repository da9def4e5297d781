// Package record turns an entry of the slow path into bytes and back. One function names
// an entry's fields to a Coder, which either writes or reads them, so that the two
// directions cannot disagree.
package record

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// A Coder writes or reads one record at a time.
type Coder struct {
	buf     []byte
	reading bool
	now     time.Duration // by the writer's clock
	ports   []int

	malformed, obsolete bool
}

// NewWriter returns a Coder that writes at a time.
func NewWriter(now time.Duration) *Coder { return &Coder{now: now} }

// NewReader returns a Coder that reads. now is what the writer's clock would read, and
// ports gives the present number of each of its ports, or -1.
func NewReader(now time.Duration, ports []int) *Coder {
	return &Coder{reading: true, now: now, ports: ports}
}

// Begin starts on a record to read, or with nil on one to write.
func (c *Coder) Begin(record []byte) {
	if c.buf, c.malformed, c.obsolete = c.buf[:0], false, false; c.reading {
		c.buf = record
	}
}

// Written returns the record, valid until Begin.
func (c *Coder) Written() []byte { return c.buf }

// Malformed reports whether what was read was not a whole record and no more.
func (c *Coder) Malformed() bool { return c.malformed || len(c.buf) > 0 }

// Usable reports whether a record was read that has not expired, and whose ports remain.
func (c *Coder) Usable() bool { return !c.Malformed() && !c.obsolete }

// Fixed codes bytes of a known length.
func (c *Coder) Fixed(b []byte) {
	if !c.reading {
		c.buf = append(c.buf, b...)
		return
	}
	n := copy(b, c.buf)
	c.buf, c.malformed = c.buf[n:], c.malformed || n < len(b)
}

// Number codes an unsigned number.
func Number[T ~uint8 | ~uint16 | ~uint32 | ~uint64](c *Coder, v *T) {
	if !c.reading {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	value, n := binary.Uvarint(c.buf)
	if *v, c.buf = T(value), c.buf[max(n, 0):]; n <= 0 || uint64(*v) != value {
		c.malformed = true
	}
}

// List codes a slice of at most limit elements.
func List[T any](c *Coder, list *[]T, limit int, each func(*T)) {
	n := uint32(len(*list))
	if Number(c, &n); c.reading {
		c.malformed = c.malformed || n > uint32(limit)
		*list = make([]T, min(n, uint32(limit)))
	}
	for i := range *list {
		each(&(*list)[i])
	}
}

// Bytes codes bytes of any length.
func (c *Coder) Bytes(b *[]byte) { *b = bytes.Clone(c.sized(*b)) }

// sized writes b, or returns a part of the record.
func (c *Coder) sized(b []byte) []byte {
	n := uint32(len(b))
	if Number(c, &n); !c.reading {
		c.buf = append(c.buf, b...)
		return b
	}
	if uint64(n) > uint64(len(c.buf)) {
		c.malformed, n = true, 0
	}
	b, c.buf = c.buf[:n], c.buf[n:]
	return b
}

// Flags codes up to eight flags in a byte.
func (c *Coder) Flags(flags ...*bool) {
	var b [1]byte
	for i, flag := range flags {
		if *flag {
			b[0] |= 1 << i
		}
	}
	c.Fixed(b[:])
	for i, flag := range flags {
		*flag = b[0]>>i&1 != 0
	}
}

// Addr codes an IPv6 address. None is coded as the unspecified one.
func (c *Coder) Addr(a *netip.Addr) {
	b := a.As16()
	if c.Fixed(b[:]); c.reading && b != [16]byte{} {
		*a = netip.AddrFrom16(b)
	}
}

// Prefix codes a valid IPv6 prefix.
func (c *Coder) Prefix(p *netip.Prefix) {
	b, bits := p.Addr().As16(), [1]byte{byte(p.Bits())}
	c.Fixed(b[:])
	c.Fixed(bits[:])
	*p = netip.PrefixFrom(netip.AddrFrom16(b), int(bits[0]))
	c.malformed = c.malformed || !p.IsValid()
}

// ROVR codes a ROVR, or none.
func (c *Coder) ROVR(r *nd.ROVR) {
	var buf [nd.MaxROVRUnits * nd.ROVRUnit]byte
	b := c.sized(r.Append(buf[:0]))
	*r, _ = nd.ROVRFromSlice(b)
	c.malformed = c.malformed || r.Len() != len(b)
}

// Link codes a link, or none.
func (c *Coder) Link(l *tables.Link) {
	var buf [wire.EUI64Len]byte
	b := c.sized(l.Addr.Append(buf[:0]))
	l.Addr, _ = wire.LinkAddrFromSlice(b)
	if c.malformed = c.malformed || l.Addr.Len() != len(b); l.Addr.IsValid() {
		c.Port(&l.Port)
	}
}

// Port codes the number of a port.
func (c *Coder) Port(port *int) {
	n := uint8(*port)
	switch Number(c, &n); {
	case !c.reading:
	case int(n) < len(c.ports) && c.ports[n] >= 0:
		*port = c.ports[n]
	default:
		*port, c.obsolete = -1, true
	}
}

// Optional codes fields that may have expired, or be of a port that has gone, without
// that spoiling the record. It reports whether they are usable.
func (c *Coder) Optional(fields func()) bool {
	before := c.obsolete
	c.obsolete = false
	fields()
	usable := !c.obsolete
	c.obsolete = before
	return usable
}

// Lifetime codes the time that is left, which goes on running out while it is saved.
func (c *Coder) Lifetime(left *time.Duration) {
	forever := *left == timer.Forever
	if c.Flags(&forever); forever {
		*left = timer.Forever
		return
	}
	c.Offset(left)
	c.obsolete = c.obsolete || *left <= 0
}

// Offset codes a time, to the millisecond, that is given as its distance from now.
func (c *Coder) Offset(offset *time.Duration) {
	if !c.reading {
		c.buf = binary.AppendVarint(c.buf, (c.now + *offset).Milliseconds())
		return
	}
	const limit = 1 << 42 // 139 years, far from an overflow
	at, n := binary.Varint(c.buf)
	if c.buf = c.buf[max(n, 0):]; n <= 0 || at > limit || at < -limit {
		c.malformed, at = true, 0
	}
	*offset = time.Duration(at)*time.Millisecond - c.now
}
