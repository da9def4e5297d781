package slowpath

import (
	"net/netip"

	"rplfwd/tables"
)

// A Message is a control message that has come in.
type Message struct {
	// Packet is an IPv6 header and, straight after it, an ICMPv6 message whose
	// checksum is good. The Engine keeps no reference to it.
	Packet []byte
	// From is the ingress port and the frame's source. A registrar ignores it.
	From tables.Link
	// Tunnelled says that the message came out of an IPv6-in-IPv6 tunnel.
	Tunnelled bool
	// FromLeaf says that the fast path knows the sender as a RPL-unaware leaf.
	FromLeaf bool
}

// An Output takes what an Engine yields, during the call that causes it. It must
// not call back into the Engine.
type Output interface {
	Send(Packet)
	Notify(Notice)
}

// A Packet is a control message to send.
type Packet struct {
	Data     []byte // a whole IPv6 packet, checksum included; the Output may keep it
	Way      Way
	Link     tables.Link // for OnLink; a multicast packet has only the Port
	Instance uint8       // for Routed
	Path     tables.Path // for Along
}

// A Way is how a Packet leaves.
type Way uint8

// The ways.
const (
	OnLink Way = iota // one hop, with no RPL headers
	Routed            // by the tables; from a registrar, by its host's own routing
	Along             // by an explicit path that ends at the destination
)

// A Notice tells of a change that the node's surroundings must follow, or that
// its operator should know of.
type Notice struct {
	Kind   NoticeKind
	Addr   netip.Addr
	Prefix netip.Prefix
	Link   tables.Link
	Text   string
}

// A NoticeKind says what a Notice is about, and which of its fields are set.
// Each Down follows an Up with the same fields.
type NoticeKind uint8

// The kinds of Notice.
const (
	// AddressUp: Addr is this node's, within the mesh's Prefix. A RPL node gets
	// one for each address and prefix of its instances. A host gets one for each
	// global address, formed by SLAAC or added, once a router has a route to it;
	// Link.Port is its port, and Prefix is zero unless SLAAC formed it.
	AddressUp NoticeKind = iota + 1
	// AddressDown: Addr is no longer to be used. Text gives the reason.
	AddressDown
	// RouterUp: there is a way out of this node. A host gets one for each router
	// that serves it, with the router's link-local Addr and its Link. A router or
	// leaf gets one, with no fields, while it is in any DODAG.
	RouterUp
	RouterDown
	// PrefixUp: a root has accepted the target Prefix, which lies outside its
	// instance's own prefix.
	PrefixUp
	PrefixDown
	// Resolved: the tables now have an answer for the Addr that Resolve was given.
	Resolved
	// Info and Warning: Text is for the log.
	Info
	Warning
	// GroupUp: the mesh of a root, or the root itself, listens to Addr, a multicast
	// address of scope 4 or wider. It is to be reported on the uplink (RFC 9010 §10).
	GroupUp
	GroupDown
)

func (k NoticeKind) String() string {
	return nameOf(k, "none", "address up", "address down", "router up", "router down",
		"prefix up", "prefix down", "resolved", "info", "warning", "group up", "group down")
}
