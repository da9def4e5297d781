package control

import "net/netip"

// The topics. Scripts depend on the JSON names of their rows.
const (
	TopicStatus        Topic[Status]       = "status" // always one row
	TopicDODAG         Topic[DODAG]        = "dodag"
	TopicNeighbors     Topic[Neighbor]     = "neighbors"
	TopicRoutes        Topic[Route]        = "routes"
	TopicRegistrations Topic[Registration] = "registrations"
	TopicGroups        Topic[Member]       = "groups"
	TopicSettings      Topic[Setting]      = "settings"
	TopicCounters      Topic[Counter]      = "counters"
)

// A Setting is one that CommandSet can change.
type Setting struct {
	Key     string `json:"key"`
	Subject string `json:"subject,omitempty"` // its port or instance
	Value   string `json:"value"`
	File    string `json:"file"` // the value that the configuration file gives it
}

// A Status sums up a daemon.
type Status struct {
	Role string `json:"role"`
	// Ready is set while the node can be reached through its mesh.
	Ready         bool       `json:"ready"`
	Standby       bool       `json:"standby,omitempty"` // a root waits until it is made active
	Engine        string     `json:"engine,omitempty"`
	TUN           string     `json:"tun,omitempty"`
	UptimeSeconds int64      `json:"uptime_seconds"`
	Registrar     netip.Addr `json:"registrar,omitzero"`
	Ports         []Port     `json:"ports"`
	Tables        []Usage    `json:"tables"`
}

// A Port is a port as it really runs.
type Port struct {
	Name    string `json:"name"`
	Side    string `json:"side"`
	Framing string `json:"framing"`
	Up      bool   `json:"up"`
	Absent  bool   `json:"absent,omitempty"` // there is no interface of that name
	Drained bool   `json:"drained,omitempty"`
	MAC     string `json:"mac"`
	MTU     int    `json:"mtu"`

	// These are absent in a role that does not forward.
	Queues int    `json:"queues,omitempty"`
	XDP    string `json:"xdp,omitempty"`    // "native" or "generic"
	AFXDP  string `json:"af_xdp,omitempty"` // "zero-copy" or "copy"
	// GoOnly is set if XDP cannot send by this port, so that the Go loop must.
	GoOnly bool `json:"go_only,omitempty"`
}

// A Usage sets what a table holds against its key in [limits].
type Usage struct {
	Name  string `json:"name"`
	Used  int    `json:"used"`
	Limit int    `json:"limit"`
}

// A DODAG is the node's place in one instance.
type DODAG struct {
	Instance    uint8        `json:"instance"`
	Joined      bool         `json:"joined"`
	Reachable   bool         `json:"reachable"`
	ID          netip.Addr   `json:"dodag_id,omitzero"`
	Address     netip.Addr   `json:"address,omitzero"`
	Prefix      netip.Prefix `json:"prefix,omitzero"`
	Version     uint8        `json:"version"`
	Rank        uint16       `json:"rank"`
	MOP         uint8        `json:"mop"`
	DTSN        uint8        `json:"dtsn"`
	Objective   string       `json:"objective"`
	Compression bool         `json:"compression"`
	Proxy       bool         `json:"proxy"`
	RPIType     string       `json:"rpi_type,omitempty"`
	Multicast   string       `json:"multicast,omitempty"` // "ingress", "tree" or "off"
	Parent      netip.Addr   `json:"parent,omitzero"`
	Candidates  []Candidate  `json:"candidates"`
}

// A Link is the port and link address of a neighbour. Both may be absent.
type Link struct {
	Port     string `json:"port,omitempty"`
	LinkAddr string `json:"link_address,omitempty"`
}

// A Candidate is a possible parent.
type Candidate struct {
	LinkLocal netip.Addr `json:"link_local"`
	Address   netip.Addr `json:"address,omitzero"`
	Link
	Rank      uint16  `json:"rank"`
	ETX       float64 `json:"etx"`
	Preferred bool    `json:"preferred"`
}

// A Neighbor is a node on a mesh port.
type Neighbor struct {
	Address netip.Addr `json:"address"`
	Link
	Kind  string `json:"kind"`
	State string `json:"state"`
}

// A Route is a target learned from a DAO.
type Route struct {
	Instance        uint8        `json:"instance"`
	Target          netip.Prefix `json:"target"`
	Via             netip.Addr   `json:"via"`
	Alternates      []netip.Addr `json:"alternates,omitempty"`
	External        bool         `json:"external"`
	Sequence        uint8        `json:"sequence"`
	LifetimeSeconds *int64       `json:"lifetime_seconds"` // nil: forever
	Reachable       bool         `json:"reachable"`
	Hops            int          `json:"hops"`
}

// A Registration is an address and its owner.
type Registration struct {
	Address         netip.Addr `json:"address"`
	Kind            string     `json:"kind"`
	State           string     `json:"state"`
	ROVR            string     `json:"rovr"`
	TID             uint8      `json:"tid"`
	LifetimeSeconds *int64     `json:"lifetime_seconds"` // nil: forever
	Routed          bool       `json:"routed"`
	Validated       bool       `json:"validated"`
	Instance        uint8      `json:"instance"`
	Link
	Router netip.Addr `json:"router,omitzero"`
}

// A Member is one party to a multicast or anycast target.
type Member struct {
	Target   netip.Prefix `json:"target"`
	Anycast  bool         `json:"anycast"`
	Kind     string       `json:"kind"`
	Instance uint8        `json:"instance"`
	Address  netip.Addr   `json:"address,omitzero"`
	Link
	ROVR            string `json:"rovr,omitempty"`
	TID             uint8  `json:"tid"`
	LifetimeSeconds *int64 `json:"lifetime_seconds"` // nil: forever
	State           string `json:"state"`
	Routed          bool   `json:"routed"`
	Validated       bool   `json:"validated"`
}

// A Counter is a count since the daemon started. Those at zero are left out.
type Counter struct {
	Source string `json:"source"`
	Port   string `json:"port,omitempty"` // by which the packets came in
	Name   string `json:"name"`
	Detail string `json:"detail,omitempty"`
	Count  uint64 `json:"count"`
}

// Sources of counters. Control messages have the sources "received", "sent" and
// "ignored".
const (
	SourceXDP   = "xdp"
	SourceAFXDP = "afxdp"
	// SourceLocal is what Linux and the slow path send, and frames that had to
	// wait for a neighbour.
	SourceLocal = "local"
	// SourceLost is what a full queue, a ring or the kernel would not take.
	SourceLost = "lost"
	// SourceRadio is the IEEE 802.15.4 frames of a port with ZEP framing. Its packets
	// are counted by SourceLocal.
	SourceRadio = "radio"
)
