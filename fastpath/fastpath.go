// Package fastpath decides what happens to a frame, and runs that in place on
// AF_XDP sockets. It is the definition of forwarding: the XDP program does the
// same to the frames that it takes, and hands the others to this package.
//
// Nothing here allocates or locks for a packet.
//
// A frame enters in receive.go. From there it follows one of transit.go (RFC 6550
// §11.2), sourceroute.go (RFC 6554), compressed.go (RFC 8138), tunnel.go (RFC
// 2473), root.go and leaf.go (RFC 9008), multicast.go and anycast.go (RFC 9685), or
// local.go, and leaves by send.go.
package fastpath

import (
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const (
	// Headroom is the room in front of a frame that the longest headers need.
	Headroom = 1280

	// MaxFrameLen is the size of the longest frame.
	MaxFrameLen = bufferLen - Headroom

	bufferLen = 4096
)

// A Verdict says what became of a frame. The zero value is a drop.
type Verdict struct {
	Reason tables.Reason
	Port   int // where it goes out, with tables.ReasonForwarded
}

// A Frame is Mem[Start:End], with Headroom before it and MaxFrameLen to grow to.
type Frame struct {
	wire.Buffer
	Verdict Verdict
}

// A Sink takes what a Forwarder puts out. Slices are valid only during the call,
// which must not call the same Forwarder.
type Sink interface {
	// Transmit sends an Ethernet frame, or on a radio port a packet as radio.go says.
	Transmit(port int, frame []byte)

	// Deliver gives an IPv6 packet to this node's Linux.
	Deliver(packet []byte)

	// Relay has Linux send an IPv6 packet on an uplink, and find its next hop.
	Relay(packet []byte)

	// Notify tells the slow path.
	Notify(Event)
}

// An EventKind says what an Event tells, and which of its fields are set.
type EventKind uint8

const (
	// EventControl brings a message of ND, MLD or RPL, or a DAR or DAC. Packet is an
	// IPv6 header and the message, with a good checksum. Only a DAR or DAC comes
	// from an uplink, and ND never out of a tunnel.
	EventControl EventKind = iota

	// EventResolve says that Addr, the next hop of a source route, is no known
	// neighbour. Packet is the frame: give it to Input again once the tables know
	// Addr, if only as unreachable.
	EventResolve

	// EventRankError says that a packet met a second rank error in Instance, so
	// Trickle must be reset (RFC 6550 §11.2.2.2).
	EventRankError

	// EventForwardingError says that the child From has no route to Addr (RFC
	// 6550 §11.2.2.3).
	EventForwardingError

	// EventRouteError says that a router could not reach Addr, the next hop of one
	// of our source routes (RFC 6554 §4.2).
	EventRouteError

	// EventTunnelMTU says that a packet of ours in Instance met a link of MTU.
	EventTunnelMTU

	numEventKinds
)

// An Event is news for the slow path. All but EventControl are rate-limited.
type Event struct {
	Kind     EventKind
	From     tables.Link // the port and source of the frame; tables.HostPort for the node's own
	Instance uint8
	Addr     netip.Addr
	Packet   []byte
	MTU      int

	Tunnelled bool // the packet came out of a tunnel
	FromLeaf  bool // the frame came from a registered RPL-unaware leaf
}
