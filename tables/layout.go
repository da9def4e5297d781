package tables

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

// This file defines the memory that Go and the XDP program share. The program's
// header is generated from it and from reason.go, so every struct here spells out
// its padding, and holds no pointer.
//
// One block holds, in this order: a directory, the snapshots, the hash table's
// buckets, the index from identifiers to ways, the arena that ways live in, and the
// arena of groups.

// Bounds.
const (
	MaxPorts     = 32
	MaxInstances = 8
	MaxHops      = 64

	// MaxMembers bounds one group. It is what fills 64 KiB.
	MaxMembers = 16376

	// HostPort stands for the node itself, where a port's number is expected.
	HostPort = MaxPorts

	maxSnapshots = 32
	maxProbes    = 16
	bucketSlots  = 3
	cacheLine    = 64
	portHints    = 64
)

// A directory starts the block. Its offsets count bytes from there.
type directory struct {
	Snapshot uint32 // the current one; storing it publishes the next
	Buckets  uint32
	Index    uint32
	NBuckets uint32
	Seed     uint64
	_        [40]byte
}

// A Role is what a node does in its DODAGs.
type Role uint8

const (
	RoleHost   Role = iota // forwards nothing, and speaks no RPL
	RoleLeaf               // speaks RPL, and forwards nothing
	RoleRouter             // forwards within the mesh
	RoleRoot               // forwards between the mesh and the uplinks
)

// A Snapshot is the state that is small and seldom changes. It is replaced
// whole, so that a packet never sees half of a change.
type Snapshot struct {
	Role       Role
	NPorts     uint8
	NInstances uint8 // slots up to the last one in use
	NContexts  uint8 // likewise
	Default    uint8 // the slot of the default instance

	AllToGo            bool
	TunnelToRoot       bool
	InlineToLeaves     bool
	TunnelsFromOutside bool

	// HasForeign says that some destination in the mesh is outside every
	// instance's prefix. Without one, a prefix match tells inside from outside.
	HasForeign bool

	// HasLeaves says that some Sender is a SenderLeaf.
	HasLeaves bool

	Cloning uint8

	UplinkDefault uint32 // the identifier of ::/0 on the uplink, or 0

	// PortHints names the port to try first, by the sum of a device's index and a VLAN.
	PortHints [portHints]uint8

	Ports     [MaxPorts]PortEntry
	Instances [MaxInstances]InstanceEntry
	Contexts  [lowpan.MaxContexts]lowpan.Context

	MeshLengths   Lengths
	UplinkLengths Lengths
}

// Whether XDP replicates multicast. While it does, unicast must leave through the
// program that finishes the clones too, because the kernel runs one such program for a
// whole batch. That costs time, so it is done only while there are groups, and a grace
// period lies between it and the first or last clone.
const (
	cloningOff = iota
	cloningPrepared
	cloningOn
)

// Lengths lists the prefix lengths in use, longest first.
type Lengths struct {
	N    uint8
	Bits [135]uint8
}

// A PortEntry is a Port as the engines read it.
type PortEntry struct {
	Addr    [8]byte
	Ifindex uint32
	VLAN    uint16
	MTU     uint16
	Uplink  bool
	LoWPAN  bool
	GoOnly  bool

	RadioAddrLen uint8 // of Addr, on IEEE 802.15.4; 0 on Ethernet
	_            [4]byte
}

// An InstanceEntry is an Instance as the engines read it.
type InstanceEntry struct {
	Root, Address wire.Addr
	Prefix, Mask  wire.Addr
	ParentAddr    [8]byte // as that way has it
	Up            uint32  // the identifier of the way to the parent
	DAGRank       uint16
	TunnelMTU     uint16 // the least that was reported from inside a tunnel
	Valid         bool
	Slot          uint8
	ID            uint8
	Bits          uint8
	RPIType       uint8
	Storing       bool
	Compress      bool
	Multicast     MulticastMode
	SourceRank    uint16 // the SenderRank of an RPI that this node adds
	InlineHeaders bool
	ParentPort    uint8 // HostPort without a parent
	ParentAddrLen uint8
	_             [3]byte
}

// A MulticastMode says how an instance carries groups wider than the link.
type MulticastMode uint8

const (
	MulticastOff     MulticastMode = iota
	MulticastIngress               // the root sends a copy to each router with listeners (RFC 9685 §6.3)
	MulticastTree                  // every router copies to its parent and children (RFC 6550 §12)
)

// A WayKind says what lies at the end of a Way.
type WayKind uint8

const (
	WayDown      WayKind = iota // a tunnel from the root, or a child in Storing mode
	WayUp                       // a tunnel to the root, by the parent
	WayNeighbor                 // a RPL node on the link
	WayLeaf                     // a RPL-unaware leaf on the link
	WayHost                     // this node's Linux
	WayGateway                  // a next hop on an uplink
	WayOnLink                   // an uplink on which the destination is a neighbour
	WayAnycast                  // one of a Group's members
	WayMulticast                // all of them
)

// A Way is all that it takes to send a packet on. The header of its tunnel, if
// it has one, follows it in memory. A published Way never changes.
type Way struct {
	Addr       [8]byte // the next hop's link address
	AddrLen    uint8   // 0 while the next hop is unknown
	Port       uint8
	Kind       WayKind
	Slot       uint8 // of the instance
	Hops       uint8 // in the source route; with none, a tunnel down ends at the packet's destination
	Bits       uint8 // of an uplink route's prefix
	Compressed bool  // the header is 6LoRH
	_          [1]byte
	HeaderLen  uint16
	Overhead   uint16 // the most that the tunnel adds to a packet, at any hop
	_          [4]byte
}

// A Group is a Way that leads to others. Their identifiers follow it in memory, and
// unlike the rest of a Way they change in place, one atomic store at a time.
//
// For multicast each member has one slot, and 0 marks a hole. For anycast the slots
// are a power of two, shared out evenly, and a flow's hash picks one.
type Group struct {
	Way    Way
	Slots  uint32
	Census uint32 // the number of members, above the flags
}

const (
	groupHasHost     = 1 << iota // this node's Linux is a member
	groupHasListener             // it is, or a neighbour on the link

	censusShift = 16
)

// A bucket is one cache line of the hash table.
type bucket struct {
	Keys   [bucketSlots]wire.Addr
	Values [bucketSlots]uint32 // a space and an identifier; storing one publishes its key

	// Marks has a byte for each slot with its key's tag, which is the end of its hash.
	// The highest byte counts the keys that passed this bucket because it was full. While
	// that is zero, a search ends here.
	Marks uint32
}

const (
	tagMask       = 0x7f
	eachTag       = 0x010101
	overflowShift = 24

	spaceShift = 27
	idMask     = 1<<spaceShift - 1
)

// The spaces that share the hash table. An address hashes to the same bucket in
// all of them, so one search covers several, and prefers the lowest.
const (
	spaceFree           = 0
	spaceHost           = 1 // plus the instance's slot
	spaceNeighbor       = spaceHost + MaxInstances
	spaceUnreachable    = spaceNeighbor + 1
	spacePrefix         = spaceUnreachable + 1 // plus the instance's slot
	spaceSender         = spacePrefix + MaxInstances
	spaceUplinkHost     = spaceSender + 1
	spaceUplinkPrefix   = spaceUplinkHost + 1
	spaceUplinkNeighbor = spaceUplinkPrefix + 1
	spaceSubscriber     = spaceUplinkNeighbor + 1 // plus the slot: an anycast address mixed with a link that may send from it
	spaceRetired        = 31                      // deleted, but a reader may still be comparing its key

	anyInstance = 1<<MaxInstances - 1
)

// A Sender says who a frame came from, by its port and link address.
type Sender uint8

const (
	SenderUnknown Sender = iota
	SenderRouter
	SenderLeaf
)
