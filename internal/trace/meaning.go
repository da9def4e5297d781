package trace

import "rplfwd/tables"

// Meaning says in a few words why a frame had a verdict.
func Meaning(r tables.Reason) string {
	if r >= tables.NumReasons {
		return ""
	}
	return meanings[r]
}

var meanings = [tables.NumReasons]string{
	tables.ReasonMalformed:         "a header contradicts itself, or uses a reserved value",
	tables.ReasonTruncated:         "the frame ends before its headers or its stated length",
	tables.ReasonUnknownHeader:     "an unknown dispatch, critical 6LoRH, option or routing type",
	tables.ReasonUnknownContext:    "an IPHC context that this node lacks",
	tables.ReasonOverLimit:         "more headers, hops or bytes than a bound allows",
	tables.ReasonBadChecksum:       "a control message has a wrong checksum",
	tables.ReasonOtherHost:         "for another link address",
	tables.ReasonBadAddress:        "a source or destination that no router may forward",
	tables.ReasonMulticast:         "for a group wider than the link, where multicast is off",
	tables.ReasonLinkScope:         "for this link only, and no control message",
	tables.ReasonNotRouter:         "for another node, at a leaf",
	tables.ReasonUnknownSender:     "no RPI, from a link address that is no neighbour's",
	tables.ReasonUnknownInstance:   "the RPI names an instance that this node is not in",
	tables.ReasonNoRoute:           "no route, parent or neighbour leads to the destination",
	tables.ReasonHopLimit:          "the hop limit ran out",
	tables.ReasonTooBig:            "too big for the next link or tunnel",
	tables.ReasonRankError:         "the second rank error on the packet's way",
	tables.ReasonBadRoute:          "a source route that loops, or leaves the links of this node",
	tables.ReasonCongestion:        "marked as congested in a tunnel, but not ECN-capable",
	tables.ReasonSpoofedSource:     "a mesh source, from outside",
	tables.ReasonForeignSource:     "an outside source, from the mesh",
	tables.ReasonUnregistered:      "a leaf sent from an address that it has not registered",
	tables.ReasonRouteAcrossBorder: "an unconsumed RH3 enters or leaves the mesh, or hides in a tunnel",
	tables.ReasonOutsideTunnel:     "IPv6-in-IPv6 from outside",
	tables.ReasonUntrustedControl:  "a RPL or registrar message from outside or from a leaf",
	tables.ReasonBadFragment:       "a fragment overlaps another, or does not fit",
	tables.ReasonPoliced:           "over the rate for the Go loop or the slow path",
	tables.ReasonNotSent:           "the port took no more",
	tables.ReasonNoListener:        "for a group that has no member here",
	tables.ReasonOffTree:           "for a group, and going down but not from the parent, or the reverse",
	tables.ReasonForwarded:         "sent on",
	tables.ReasonFragmented:        "sent on in several frames",
	tables.ReasonHandedOver:        "given by XDP to the Go loop, which counts it again",
	tables.ReasonPassed:            "left to Linux, untouched",
	tables.ReasonDelivered:         "given to Linux through the TUN device",
	tables.ReasonRelayed:           "given to Linux to find its next hop on an uplink",
	tables.ReasonControl:           "given to the slow path",
	tables.ReasonResolving:         "given to the slow path until its next hop is known",
	tables.ReasonReassembly:        "kept until the other fragments come",
	tables.ReasonAnswered:          "an echo for a link-local address, or a tunnel's error told to the real sender",
	tables.ReasonReplicated:        "copied for the members of a group",
	tables.ReasonCopied:            "a copy for a group, sent on",
}
