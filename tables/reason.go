package tables

// A Reason says what became of a frame. An engine counts each frame once.
type Reason uint8

// The drops come first, so that the zero Reason is one.
const (
	ReasonMalformed         Reason = iota // a header contradicts itself, or uses a reserved value
	ReasonTruncated                       // the frame ends before its headers or its stated length
	ReasonUnknownHeader                   // a dispatch, critical 6LoRH, option or routing type that must be understood
	ReasonUnknownContext                  // an IPHC context that this node lacks
	ReasonOverLimit                       // more headers, hops or bytes than a bound allows
	ReasonBadChecksum                     // of a control message
	ReasonOtherHost                       // for another link address
	ReasonBadAddress                      // a source or destination that no router may forward
	ReasonMulticast                       // for a group wider than the link, where multicast is off
	ReasonLinkScope                       // for this link only, and no control message
	ReasonNotRouter                       // for another node, at a leaf
	ReasonUnknownSender                   // no RPI, from a link address that is no neighbour's
	ReasonUnknownInstance                 // the RPI names an instance that this node is not in
	ReasonNoRoute                         // no route, parent or neighbour leads to the destination
	ReasonHopLimit                        // it ran out
	ReasonTooBig                          // for the next link or tunnel
	ReasonRankError                       // the second on the packet's way
	ReasonBadRoute                        // a source route that loops, or leaves the links of this node
	ReasonCongestion                      // marked in a tunnel, but not ECN-capable
	ReasonSpoofedSource                   // a mesh source, from outside
	ReasonForeignSource                   // an outside source, from the mesh
	ReasonUnregistered                    // a leaf sent from an address that it has not registered
	ReasonRouteAcrossBorder               // an unconsumed RH3 enters or leaves the mesh, or hides in a tunnel
	ReasonOutsideTunnel                   // IPv6-in-IPv6 from outside
	ReasonUntrustedControl                // a RPL or registrar message from outside or from a leaf
	ReasonBadFragment                     // it overlaps another, or does not fit
	ReasonPoliced                         // over the rate for the Go loop or the slow path
	ReasonNotSent                         // the port took no more
	ReasonNoListener                      // for a group that has no member here
	ReasonOffTree                         // for a group, and going down but not from the parent, or the reverse

	ReasonForwarded  // sent on
	ReasonFragmented // sent on in several frames
	ReasonHandedOver // given by XDP to the Go loop, which counts it again
	ReasonPassed     // left to Linux, untouched
	ReasonDelivered  // given to Linux through the TUN device
	ReasonRelayed    // given to Linux to find its next hop on an uplink
	ReasonControl    // given to the slow path
	ReasonResolving  // given to the slow path until its next hop is known
	ReasonReassembly // kept until the other fragments come
	ReasonAnswered   // an echo for a link-local address, or a tunnel's error told to the real sender
	ReasonReplicated // for a group; each of its copies is counted as a frame of its own
	ReasonCopied     // such a copy, sent on

	NumReasons
)

var reasonNames = [NumReasons]string{
	ReasonMalformed:         "malformed",
	ReasonTruncated:         "truncated",
	ReasonUnknownHeader:     "unknown_header",
	ReasonUnknownContext:    "unknown_context",
	ReasonOverLimit:         "over_limit",
	ReasonBadChecksum:       "bad_checksum",
	ReasonOtherHost:         "other_host",
	ReasonBadAddress:        "bad_address",
	ReasonMulticast:         "multicast",
	ReasonLinkScope:         "link_scope",
	ReasonNotRouter:         "not_router",
	ReasonUnknownSender:     "unknown_sender",
	ReasonUnknownInstance:   "unknown_instance",
	ReasonNoRoute:           "no_route",
	ReasonHopLimit:          "hop_limit",
	ReasonTooBig:            "too_big",
	ReasonRankError:         "rank_error",
	ReasonBadRoute:          "bad_route",
	ReasonCongestion:        "congestion",
	ReasonSpoofedSource:     "spoofed_source",
	ReasonForeignSource:     "foreign_source",
	ReasonUnregistered:      "unregistered",
	ReasonRouteAcrossBorder: "route_across_border",
	ReasonOutsideTunnel:     "outside_tunnel",
	ReasonUntrustedControl:  "untrusted_control",
	ReasonBadFragment:       "bad_fragment",
	ReasonPoliced:           "policed",
	ReasonNotSent:           "not_sent",
	ReasonNoListener:        "no_listener",
	ReasonOffTree:           "off_tree",
	ReasonForwarded:         "forwarded",
	ReasonFragmented:        "fragmented",
	ReasonHandedOver:        "handed_over",
	ReasonPassed:            "passed",
	ReasonDelivered:         "delivered",
	ReasonRelayed:           "relayed",
	ReasonControl:           "control",
	ReasonResolving:         "resolving",
	ReasonReassembly:        "reassembly",
	ReasonAnswered:          "answered",
	ReasonReplicated:        "replicated",
	ReasonCopied:            "copied",
}

// String returns the name under which r is reported.
func (r Reason) String() string {
	if r >= NumReasons {
		return "invalid"
	}
	return reasonNames[r]
}

// IsDrop reports whether the frame was lost.
func (r Reason) IsDrop() bool { return r < ReasonForwarded }

// Counters counts frames by the port that they came in on, and by Reason.
type Counters [MaxPorts + 1][NumReasons]uint64

// Add adds other's counts to c.
func (c *Counters) Add(other *Counters) {
	for port := range c {
		for r := range c[port] {
			c[port][r] += other[port][r]
		}
	}
}

// Total returns the count for r on all ports together.
func (c *Counters) Total(r Reason) (n uint64) {
	for port := range c {
		n += c[port][r]
	}
	return n
}
