package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/tables"
)

// A verdict is why a message was ignored, or taken if it was not.
type verdict string

const (
	taken           verdict = ""
	malformed       verdict = "malformed"
	notForRole      verdict = "not for this role"
	notOnLink       verdict = "not from the link"
	fromUplink      verdict = "from an uplink"
	fromLeaf        verdict = "from a RPL-unaware leaf"
	untrustedSource verdict = "untrusted source"
	portIsDown      verdict = "port is down"
	otherInstance   verdict = "other instance or DODAG"
	otherTarget     verdict = "other target"
	notJoined       verdict = "not joined"
	unexpected      verdict = "unexpected"
	tableFull       verdict = "table full"
	contested       verdict = "address is being checked"
	notHeeded       verdict = "not served by MLD"
)

// An envelope is what the headers say of a received message.
type envelope struct {
	src, dst  netip.Addr
	link      tables.Link
	hopLimit  uint8
	tunnelled bool
	body      []byte
}

func (m *envelope) sender() peer { return peer{m.src, m.link} }

// isFrom reports whether an SLLAO names the link address that a message came from.
func (m *envelope) isFrom(option wire.LinkAddr) bool {
	if m.link.Addr.IsRadio() {
		option = option.On802154()
	}
	return option == m.link.Addr
}

// isLocal reports whether a RPL message came straight from a neighbour.
func (m *envelope) isLocal() bool { return m.src.IsLinkLocalUnicast() && !m.tunnelled }

// Receive handles a control message. One that is malformed or not to be trusted
// is counted, and changes nothing.
func (e *Engine) Receive(msg Message) {
	if e.stopped {
		return
	}
	name, v := unknownMessage, malformed
	if p, ok := wire.ParseIPv6(msg.Packet); ok && len(p.Payload()) >= wire.ICMPMinLen {
		m := envelope{p.Src().Netip(), p.Dst().Netip(), msg.From, p.HopLimit(), msg.Tunnelled, p.Payload()}
		name = messageName(m.body)
		e.count(directionReceived, name, statusOf(m.body))
		if v = e.trust(&m, msg.FromLeaf); v == taken {
			v = e.dispatch(&m)
		}
	} else {
		e.count(directionReceived, name, "")
	}
	if v != taken {
		e.count(directionIgnored, name, string(v))
	}
}

// trust decides who may say what. RPL is for the mesh's own nodes, and a leaf
// speaks only ND (RFC 9010 §11).
func (e *Engine) trust(m *envelope, knownLeaf bool) verdict {
	kind := m.body[0]
	isDuplicateCheck := kind == nd.TypeDAR || kind == nd.TypeDAC
	p := e.meshPort(m.link.Port)
	switch {
	case m.src.IsMulticast():
		return malformed
	case p == nil && isDuplicateCheck && !e.isPeer(m.src):
		return untrustedSource
	case p == nil && isDuplicateCheck:
		return taken
	case p == nil:
		return fromUplink
	case !p.up:
		return portIsDown
	case !m.link.Addr.IsValid():
		return malformed
	case (isDuplicateCheck || kind == rpl.Type || kind == mld.TypeQuery) && (knownLeaf || e.isLeaf(m.link)):
		return fromLeaf
	case kind >= mld.TypeQuery && kind <= mld.TypeDone || kind == mld.TypeReport:
		return pick(m.isLocal() && m.hopLimit == mld.HopLimit, taken, notOnLink) // RFC 9777 §5
	case !isDuplicateCheck && kind != rpl.Type && (m.hopLimit != linkHopLimit || m.tunnelled):
		return notOnLink // RFC 4861 §6.1, §7.1
	}
	return taken
}

func (e *Engine) isPeer(addr netip.Addr) bool {
	return addr == e.cfg.Registrar || slices.ContainsFunc(e.cfg.Peers, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (e *Engine) dispatch(m *envelope) verdict {
	switch m.body[0] {
	case nd.TypeRS:
		return handle(m, nd.ParseRS, e.receiveRS)
	case nd.TypeRA:
		return handle(m, nd.ParseRA, e.receiveRA)
	case nd.TypeNS:
		return handle(m, nd.ParseNS, e.receiveNS)
	case nd.TypeNA:
		return handle(m, nd.ParseNA, e.receiveNA)
	case nd.TypeDAR:
		return handle(m, nd.ParseDAR, e.receiveDAR)
	case nd.TypeDAC:
		return handle(m, nd.ParseDAC, e.receiveDAC)
	case mld.TypeQuery:
		return handle(m, mld.ParseQuery, e.receiveQuery)
	case mld.TypeReport, mld.TypeReportV1, mld.TypeDone:
		return handle(m, mld.ParseReport, e.receiveReport)
	case rpl.Type:
		return e.dispatchRPL(m)
	}
	return unexpected
}

func (e *Engine) dispatchRPL(m *envelope) verdict {
	if !e.cfg.Role.speaksRPL() {
		return notForRole
	}
	switch m.body[1] {
	case rpl.CodeDIS:
		return handle(m, rpl.ParseDIS, e.receiveDIS)
	case rpl.CodeDIO:
		return handle(m, rpl.ParseDIO, e.receiveDIO)
	case rpl.CodeDAO:
		return handle(m, rpl.ParseDAO, e.receiveDAO)
	case rpl.CodeDAOAck:
		return handle(m, rpl.ParseDAOAck, e.receiveDAOAck)
	case rpl.CodeDCO:
		return handle(m, rpl.ParseDCO, e.receiveDCO)
	case rpl.CodeDCOAck:
		return handle(m, rpl.ParseDCOAck, e.receiveDCOAck)
	}
	return unexpected
}

func handle[T any](m *envelope, parse func([]byte) (T, error), receive func(*envelope, *T) verdict) verdict {
	parsed, err := parse(m.body)
	if err != nil {
		return malformed
	}
	return receive(m, &parsed)
}
