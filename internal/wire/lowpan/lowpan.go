// Package lowpan compresses and expands IPv6 packets: IPHC and NHC (RFC 6282),
// and the 6LoWPAN Routing Header (RFC 8138). It works in place, and does not
// allocate.
package lowpan

import (
	"errors"

	"rplfwd/internal/wire"
)

// Dispatch values (RFC 4944 §5.1, RFC 8025 §3, RFC 6282 §3.1).
const (
	DispatchIPv6 = 0x41
	Page0        = 0xf0
	Page1        = 0xf1

	dispatchIPHC     = 0b011 << 5
	dispatchIPHCMask = 0b111 << 5
)

// Why a packet cannot be read or written.
var (
	ErrTruncated = errors.New("lowpan: packet is cut short")
	ErrMalformed = errors.New("lowpan: reserved value or misplaced header")
	ErrDispatch  = errors.New("lowpan: unknown dispatch or critical 6LoRH")
	ErrContext   = errors.New("lowpan: unknown context")
	ErrLimit     = errors.New("lowpan: too many hops or headers")
	ErrRoom      = errors.New("lowpan: no room in front of the packet")
)

// MaxContexts is the number of context identifiers (RFC 6282 §3.1.2).
const MaxContexts = 16

// A Context is a prefix that a mesh shares, to elide it from addresses.
type Context struct {
	Prefix, Mask wire.Addr
	Bits         uint8
	Valid        bool
	Compress     bool // the 6CO's C flag; without it a context only expands
	_            [5]byte
}

// A Link is what the ends of one hop share, and leave out of a packet.
type Link struct {
	// Contexts is indexed by identifier, and may stop after the last valid one.
	Contexts []Context

	// The interface identifiers of the frame's source and destination.
	SrcIID, DstIID uint64

	// Root and RPIType are the DODAG's (RFC 8138 §4.3.2, RFC 9008 §4.3).
	Root    wire.Addr
	RPIType uint8

	// NonStoring makes Compress spell out the end of every tunnel that goes down,
	// since that mode implies none (RFC 8138 §7).
	NonStoring bool

	// Unpadded says that the link has no shortest frame, so MinLen does not apply.
	Unpadded bool
}

func (l *Link) context(id uint8) *Context {
	if int(id) >= len(l.Contexts) || !l.Contexts[id].Valid {
		return nil
	}
	return &l.Contexts[id]
}

// A Scratch is the working memory of Expand and Compress.
type Scratch struct {
	headers [maxHeadersLen]byte
	route   [wire.MaxRouteLen]wire.Addr
}

// maxHeadersLen bounds the headers of a packet that is expanded or compressed.
const maxHeadersLen = 2048

// IsIPHC reports whether b starts with the IPHC dispatch.
func IsIPHC(b []byte) bool { return len(b) > 0 && b[0]&dispatchIPHCMask == dispatchIPHC }
