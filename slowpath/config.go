package slowpath

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/rpl"
	"rplfwd/tables"
)

// A Role is what a node does in the network.
type Role uint8

// The roles.
const (
	RoleRoot      Role = iota + 1 // DODAG root and 6LR; also the 6LBR, unless Config.Registrar is set
	RoleRouter                    // RPL router and 6LR
	RoleLeaf                      // RPL-aware leaf
	RoleHost                      // RPL-unaware leaf: registers the addresses of its Linux
	RoleRegistrar                 // a 6LBR apart from the root; it has no ports and no tables
)

func (r Role) String() string {
	return nameOf(r, "none", "root", "router", "leaf", "host", "registrar")
}

// An Objective is an Objective Function, by its code point.
type Objective uint16

// The Objective Functions.
const (
	OF0   Objective = rpl.OCPOF0   // RFC 6552: fewest hops
	MRHOF Objective = rpl.OCPMRHOF // RFC 6719: lowest ETX, with hysteresis
)

func (o Objective) String() string { return nameOf(o, "of0", "mrhof") }

// A Config holds every setting of an Engine. A zero field takes the default that
// its comment gives in brackets.
type Config struct {
	Role Role
	// Seed decides all that is random, AP-ND's nonces too. Outside a simulation
	// it must come from crypto/rand.
	Seed [32]byte
	// Ports is what tables.Writer.SetPorts was given. All begin up. Addresses and
	// the ROVR are formed from the first mesh port's link address.
	Ports []tables.Port
	// Instances are those that a root runs, or a router or leaf joins. A host
	// may name one, and then suggests it in the EARO's Opaque field.
	Instances []Instance

	// Registrar is the address of a 6LBR apart from this root [the root itself].
	Registrar netip.Addr
	// Peers holds the sources whose EDARs and EDACs are taken on an uplink, or by
	// a registrar, which needs at least one. Registrar is always a peer.
	Peers []netip.Prefix
	// Reserved holds the addresses that a registrar gives to no node. Only so does it
	// know the DODAGIDs of other machines.
	Reserved []netip.Prefix

	// Key makes this node prove its addresses by AP-ND (RFC 8928). It is an
	// *ecdsa.PrivateKey on P-256 or an ed25519.PrivateKey.
	Key crypto.Signer
	// RequireAPND makes a root or router refuse registrations without proof.
	RequireAPND bool

	// RegistrationLifetime is asked for this node's own addresses, rounded up to
	// minutes [30 minutes].
	RegistrationLifetime time.Duration
	// Routers is how many routers a host registers with at once [1].
	Routers int
	// NoSLAAC stops a host from forming addresses of its own.
	NoSLAAC bool

	// Anycast holds what this node subscribes to from the start: see Subscribe. A
	// host does so on its first mesh port.
	Anycast []netip.Prefix
	// GroupKeys are what a host proves its subscriptions to protected groups with.
	GroupKeys []GroupKey
	// Protected is enforced by the registrar. Other routers need it only for a
	// ROVR of 64 bits, which they would take for a single node's.
	Protected []ProtectedGroup
	MLD       MLD // [MLDAuto]

	Timers Timers
	Limits Limits
}

// An Instance is the settings of one RPL Instance.
type Instance struct {
	ID uint8 // a global RPLInstanceID: 0 to 127
	// Address is a root's DODAGID, or another node's own address [by SLAAC].
	Address netip.Addr
	// External holds the prefixes behind this node's Linux. They are advertised
	// with the E flag (RFC 9008 §4.1.1).
	External []netip.Prefix
	Mixed    Mixed // [MixedIngress]

	// These depart from the RFCs, for the sake of other stacks.

	FullRank      bool // SenderRank is the whole rank, and not DAGRank or a source's 0
	InlineHeaders bool // the RPI and the source route go into a packet, and not on a tunnel
	OmitROVR      bool // the Targets in this node's DAOs have the form of RFC 6550
	ForceRPI23    bool // a router or leaf sends RPI 0x23, whatever the DIOs say

	// The rest is for a root only; other nodes learn it from DIOs.

	Prefix      netip.Prefix
	MOP         uint8     // 1 or 7 (non-storing), 2 (storing), 3 (with a multicast tree) or 5 (ingress replication) [1]
	Objective   Objective // [OF0]
	Compression bool      // the T flag (RFC 9035)
	RPIType     uint8     // 0x23 or 0x63 [0x23]
	NoProxy     bool      // clears the P flag: routers send their own keep-alive EDARs
	Preference  uint8     // of this DODAG over the instance's others: 0 to 7

	DIOIntervalMin       uint8  // Trickle's Imin is 2 to this power, in milliseconds [3]
	DIOIntervalDoublings uint8  // [20]
	DIORedundancy        uint8  // [10]
	MinHopRankIncrease   uint16 // [256; with MRHOF, 128]
	MaxRankIncrease      uint16 // [12 times MinHopRankIncrease]
	DefaultLifetime      uint8  // of routes, in units; 255 is infinite [30]
	LifetimeUnit         uint16 // seconds [60]
}

// Timers holds the durations that are not learned from the network.
type Timers struct {
	Retransmit     time.Duration // between NS, and the first wait of DIS and RS [1 s]
	Probe          time.Duration // between reachability probes of a neighbour [30 s]
	DAODelay       time.Duration // for which targets are gathered into one DAO [50 ms]
	DAOTimeout     time.Duration // the wait for a DAO-ACK [1 s]
	DAOAttempts    int           // [5]
	EDARTimeout    time.Duration // the wait for an EDAC, at a router or a proxying root [1 s]
	EDARAttempts   int           // [3]
	RouterLifetime time.Duration // in RAs [30 minutes]
	RemovalDelay   time.Duration // for which a registrar holds a released address [10 s]
	MLDQuery       time.Duration // the Query Interval (RFC 9777 §9.2) [125 s]

	// A series of Registration Refresh Requests (RFC 9685 §7.3). The first after a
	// start ends at TID 255.
	RefreshRequests int           // in a series [4]
	RefreshInterval time.Duration // between them [1 s]
	RefreshPeriod   time.Duration // within which a receiver takes them as one [10 s]
}

// Limits bounds every table. Past a limit new entries are refused, and those
// that exist stay.
type Limits struct {
	Routes        int // targets learned from DAOs, in all instances [65,536]
	Registry      int // addresses at a registrar, or a root that is one [Routes]
	Registrations int // addresses registered with this node as a router [4,096]
	Neighbors     int // RPL neighbours' addresses, heard or resolved [1,024]
	Candidates    int // possible parents in each instance, or routers of a host [16]
	Pending       int // each of: EDARs, DCOs and challenges that await an answer [4,096]

	Groups        int // multicast and anycast targets, in all instances [1,024]
	Members       int // of all groups together; and apart from those, a registrar's subscriptions [16,384]
	Subscriptions int // made with this node as a router, by EARO; and as many by MLD [16,384]

	GroupsPerNeighbor    int // one neighbour's subscriptions, and this node's own [64]
	AddressesPerNeighbor int // one neighbour's registrations, and a host's own addresses [16]
	// RegistrationRate is how many NS(EARO) a neighbour may send in a second,
	// after a burst of 4 times AddressesPerNeighbor [10]. Subscriptions are counted
	// apart, with a burst of 4 times GroupsPerNeighbor.
	RegistrationRate int
}

// The two option types of the RPI (RFC 9008 §4.1.3).
const (
	rpiType23 = 0x23
	rpiType63 = 0x63
)

// WithDefaults returns c with every default filled in. It shares no slice with c
// that an Engine changes.
func (c Config) WithDefaults() Config {
	setDefault(&c.RegistrationLifetime, 30*time.Minute)
	setDefault(&c.Routers, 1)

	t := &c.Timers
	setDefault(&t.Retransmit, time.Second)
	setDefault(&t.Probe, 30*time.Second)
	setDefault(&t.DAODelay, 50*time.Millisecond)
	setDefault(&t.DAOTimeout, time.Second)
	setDefault(&t.DAOAttempts, 5)
	setDefault(&t.EDARTimeout, time.Second)
	setDefault(&t.EDARAttempts, 3)
	setDefault(&t.RouterLifetime, 30*time.Minute)
	setDefault(&t.RemovalDelay, 10*time.Second)
	setDefault(&t.MLDQuery, 125*time.Second)
	setDefault(&t.RefreshRequests, 4)
	setDefault(&t.RefreshInterval, time.Second)
	setDefault(&t.RefreshPeriod, 10*time.Second)

	l := &c.Limits
	setDefault(&l.Routes, 65536)
	setDefault(&l.Registry, l.Routes)
	setDefault(&l.Registrations, 4096)
	setDefault(&l.Neighbors, 1024)
	setDefault(&l.Candidates, 16)
	setDefault(&l.Pending, 4096)
	setDefault(&l.Groups, 1024)
	setDefault(&l.Members, 16384)
	setDefault(&l.Subscriptions, 16384)
	setDefault(&l.GroupsPerNeighbor, 64)
	setDefault(&l.AddressesPerNeighbor, 16)
	setDefault(&l.RegistrationRate, 10)

	c.Instances = slices.Clone(c.Instances)
	for i := range c.Instances {
		c.Instances[i].setDefaults()
	}
	return c
}

// setDefaults follows RFC 6550 §17 where that gives a value.
func (in *Instance) setDefaults() {
	setDefault(&in.MOP, uint8(rpl.MOPNonStoring))
	setDefault(&in.RPIType, rpiType23)
	setDefault(&in.DIOIntervalMin, 3)
	setDefault(&in.DIOIntervalDoublings, 20)
	setDefault(&in.DIORedundancy, 10)
	if in.Objective == MRHOF {
		setDefault(&in.MinHopRankIncrease, 128)
	}
	setDefault(&in.MinHopRankIncrease, 256)
	setDefault(&in.MaxRankIncrease, uint16(min(12*int(in.MinHopRankIncrease), math.MaxUint16)))
	setDefault(&in.DefaultLifetime, 30)
	setDefault(&in.LifetimeUnit, 60)
}

func setDefault[T comparable](field *T, value T) { *field = cmp.Or(*field, value) }

// Validate reports the first setting that New would refuse.
func (c Config) Validate() error {
	c = c.WithDefaults()
	hasMeshPort := slices.ContainsFunc(c.Ports, func(p tables.Port) bool { return !p.Uplink })
	switch {
	case c.Role < RoleRoot || c.Role > RoleRegistrar:
		return errors.New("no role is set")
	case c.Role == RoleRegistrar && len(c.Peers) == 0:
		return errors.New("a registrar needs peers: the prefixes of the roots and routers that it serves")
	case c.Role != RoleRegistrar && !hasMeshPort:
		return fmt.Errorf("a %v needs a mesh port", c.Role)
	case c.Role.speaksRPL() && len(c.Instances) == 0:
		return fmt.Errorf("a %v needs an instance", c.Role)
	case len(c.Instances) > tables.MaxInstances:
		return fmt.Errorf("there are more than %d instances", tables.MaxInstances)
	case c.Registrar.IsValid() && !isRoutable(c.Registrar):
		return fmt.Errorf("the registrar %v is not a global IPv6 address", c.Registrar)
	case c.RegistrationLifetime < 0 || c.RegistrationLifetime > math.MaxUint16*time.Minute:
		return errors.New("the registration lifetime is not between 1 and 65535 minutes")
	case c.Timers.RouterLifetime < time.Second || c.Timers.RouterLifetime > math.MaxUint16*time.Second:
		return errors.New("the router lifetime is not between 1 and 65535 seconds")
	}
	t, l := c.Timers, c.Limits
	if min(t.Retransmit, t.Probe, t.DAODelay, t.DAOTimeout, t.EDARTimeout, t.RemovalDelay, t.RefreshInterval, t.RefreshPeriod) < time.Millisecond {
		return errors.New("a timer is shorter than a millisecond")
	}
	if min(c.Routers, t.DAOAttempts, t.EDARAttempts, l.Routes, l.Registry, l.Registrations, l.Neighbors,
		l.Candidates, l.Pending, l.AddressesPerNeighbor, l.RegistrationRate, l.Groups, l.Members, l.Subscriptions, l.GroupsPerNeighbor) < 0 {
		return errors.New("a limit or count is negative")
	}
	for i, in := range c.Instances {
		if slices.ContainsFunc(c.Instances[:i], func(other Instance) bool { return other.ID == in.ID }) {
			return fmt.Errorf("instance %d is given twice", in.ID)
		}
		if err := in.validate(c.Role); err != nil {
			return fmt.Errorf("instance %d: %w", in.ID, err)
		}
	}
	return c.validateGroups()
}

func (in *Instance) validate(role Role) error {
	const maxGlobalID, maxPreference = 127, 7
	for _, p := range in.External {
		if !isRoutablePrefix(p) {
			return fmt.Errorf("the external prefix %v is not a global IPv6 prefix", p)
		}
	}
	switch mop := rpl.MOP(in.MOP); {
	case in.ID > maxGlobalID:
		return errors.New("the id is not that of a global instance, 0 to 127")
	case in.Address.IsValid() && !isRoutable(in.Address):
		return fmt.Errorf("%v is not a global IPv6 address", in.Address)
	case in.Mixed > MixedOff:
		return fmt.Errorf("the mixed mode %d is unknown", in.Mixed)
	case role != RoleRoot:
		return nil
	case !isRoutablePrefix(in.Prefix) || !in.Prefix.Contains(in.Address):
		return errors.New("a root needs a global prefix and an address within it")
	case !isKnownMOP(mop):
		return fmt.Errorf("a root runs MOP 1, 2, 3, 5 or 7, not %d", in.MOP)
	case in.Objective != OF0 && in.Objective != MRHOF:
		return fmt.Errorf("objective function %d is unknown", in.Objective)
	case in.Preference > maxPreference:
		return errors.New("the preference is above 7")
	}
	return checkRPIType(in.RPIType)
}

func checkRPIType(rpiType uint8) error {
	if rpiType != rpiType23 && rpiType != rpiType63 {
		return fmt.Errorf("the RPI type is 0x23 or 0x63, not %#x", rpiType)
	}
	return nil
}

func (r Role) speaksRPL() bool { return r == RoleRoot || r == RoleRouter || r == RoleLeaf }

// routes reports whether the role forwards for others and takes registrations.
func (r Role) routes() bool { return r == RoleRoot || r == RoleRouter }

func isRoutable(a netip.Addr) bool { return a.Is6() && a.Zone() == "" && wire.AddrFrom(a).IsRoutable() }

func isRoutablePrefix(p netip.Prefix) bool { return p.IsValid() && isRoutable(p.Masked().Addr()) }

func nameOf[T ~uint8 | ~uint16](value T, names ...string) string {
	if int(value) < len(names) {
		return names[value]
	}
	return fmt.Sprint(int(value))
}
