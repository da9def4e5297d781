package slowpath

import (
	"math"
	"net/netip"
	"time"

	"rplfwd/tables"
)

// Forever is the Lifetime of what never expires.
const Forever time.Duration = math.MaxInt64

// A Status sums up an Engine.
type Status struct {
	Role Role
	// Ready says that the node does its job: a router or leaf has a parent and
	// an acknowledged route, a host has an address that a router serves.
	Ready     bool
	Registrar netip.Addr // where EDARs go, if anywhere

	// What each table holds, to set against Limits.
	Routes, Registry, Registrations, Neighbors int
	Groups, Members, Subscriptions             int
}

// A DODAG is the state of one instance. Apart from Instance and Joined, the
// fields are zero until the node has first joined.
type DODAG struct {
	Instance  uint8
	Joined    bool // it is the root, or has a parent
	Reachable bool // it is the root, or its own DAO was accepted
	ID        netip.Addr
	Address   netip.Addr // this node's
	Prefix    netip.Prefix
	Version   uint8
	Rank      uint16
	MOP       uint8
	DTSN      uint8
	Objective Objective

	// What is in force, whether by the flags or by MOP 7.
	Compression, Proxy bool
	RPIType            uint8
	Multicast          string // "ingress", "tree" or "off"

	Parent     netip.Addr // the preferred parent's global address
	ParentLink tables.Link
	Candidates []Candidate
}

// A Candidate is a neighbour whose DIO was heard.
type Candidate struct {
	Link      tables.Link
	LinkLocal netip.Addr
	Address   netip.Addr
	Rank      uint16
	ETX       float64
	Preferred bool
}

// A Neighbor is a node on one of the links.
type Neighbor struct {
	Address netip.Addr
	Link    tables.Link
	// Kind is "parent", "candidate", "child" (in storing mode), "node" (the
	// address of any RPL neighbour), "leaf" (RPL-unaware) or "router" (of a host).
	Kind string
	// State is "reachable", "probing", "resolving" or "unreachable".
	State string
}

// A Route is a target learned from a DAO.
type Route struct {
	Instance uint8
	Target   netip.Prefix
	// Via is the Parent Address of a non-storing DAO, which for an external
	// target is the router that serves it, or the link-local address of the
	// child that sent a storing one.
	Via        netip.Addr
	Alternates []netip.Addr // others with the same Path Sequence
	External   bool
	Sequence   uint8
	Lifetime   time.Duration // that is left
	Reachable  bool          // there is a whole path to it
	Hops       int           // of that path; 0 in storing mode
}

// A Registration is an address and its owner.
type Registration struct {
	// Kind is "binding" (a neighbour registered it here), "registry" (this node
	// is its registrar) or "own" (this node registered it: a row for each router).
	Kind    string
	Address netip.Addr
	ROVR    string // in hexadecimal
	TID     uint8
	// State is "registered", "tentative" (an answer is awaited), "unconfirmed"
	// (the registrar is silent), "released" (held for Timers.RemovalDelay),
	// "waiting" (for a router) or "refused: " and the status.
	State     string
	Lifetime  time.Duration // that is left
	Routed    bool          // the R flag was asked for and granted
	Validated bool          // by AP-ND
	Instance  uint8         // of a binding
	Link      tables.Link   // the neighbour's, or for "own" the router's
	Router    netip.Addr    // who reported it, or for "own" who holds it
}

// A Member is one party to a multicast or anycast target.
type Member struct {
	Target  netip.Prefix
	Anycast bool
	// Kind is "self" (this RPL node's Linux), "subscriber" (a neighbour, by EARO),
	// "mld" (a neighbour, by MLD), "router" (the transit of a non-storing DAO),
	// "child" (the sender of a storing one), "registry" (this node is its registrar)
	// or "own" (this host has subscribed).
	Kind     string
	Instance uint8
	// Address and Link are the member's. For "registry" Address is who reported it,
	// and for "own" both are the router's.
	Address   netip.Addr
	Link      tables.Link
	ROVR      string // in hexadecimal; empty if the origin is unknown
	TID       uint8
	Lifetime  time.Duration // that is left
	State     string        // as in a Registration
	Routed    bool          // packets from beyond the link reach it
	Validated bool          // by AP-ND
}

// A Cursor is a place in a long table. The zero Cursor is the start, and is what
// is returned at the end. An entry that lasts through a whole walk is seen
// exactly once, whatever else changes between the calls.
type Cursor uint64

// A Counter counts control messages.
type Counter struct {
	Direction string // "received", "sent" or "ignored"; what is ignored was also received
	Message   string // "DIO", "NS", "EDAR" and so on
	// Detail is the status of a message that has one, or why it was ignored.
	Detail string
	Count  uint64
}
