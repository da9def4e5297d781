package sim

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
)

// An endpoint is an address and the station that answers for it, or nil for the
// outside host.
type endpoint struct {
	station *station
	addr    netip.Addr
}

var outside = endpoint{addr: outsideAddr}

// A probe is one UDP datagram, followed through the real fast paths.
type probe struct {
	from, to  endpoint   // to has no station if it is a group or an anycast target
	port      uint8      // added to the source port
	further   int        // how many receivers it should have beyond one
	receivers []*station // each that took it in; nil is the outside host
	path      []hop
}

type hop struct{ from, to *station }

// probes is the round of probes that is under way.
type probes struct {
	round    []*probe
	firstID  uint32
	pending  int // how many lack a receiver
	inFlight int // frames that carry one
}

// A probe's payload ends in the mark and its number. No compression touches
// those, so it can be recognised on any link. Other traffic has number 0.
const (
	probeMark     = "\xffprobe"
	probeTailLen  = len(probeMark) + 4
	probePort     = 0xf0b1 // one that NHC shortens
	probeHopLimit = 255
)

// probeID returns the number of the datagram that b ends in, if it does.
func probeID(b []byte) (id uint32, ok bool) {
	tail := b[max(len(b)-probeTailLen-wire.MinFrameLen, 0):] // padding may follow it
	at := bytes.LastIndex(tail, []byte(probeMark))
	if at < 0 || at+probeTailLen > len(tail) {
		return 0, false
	}
	return binary.BigEndian.Uint32(tail[at+len(probeMark):]), true
}

// carriedBy returns the probe of this round that is in b, or nil.
func (ps *probes) carriedBy(b []byte) *probe {
	if len(ps.round) == 0 {
		return nil
	}
	if id, _ := probeID(b); id-ps.firstID < uint32(len(ps.round)) {
		return ps.round[id-ps.firstID]
	}
	return nil
}

func (ps *probes) arrived(s *station, d datagram) {
	p := ps.carriedBy(d.data)
	if p == nil || d.src != p.from.addr || d.dst != p.to.addr {
		return
	}
	if len(p.receivers) == p.further {
		ps.pending--
	}
	p.receivers = append(p.receivers, s)
}

// cross notes a hop of the probe, which may be nil.
func (p *probe) cross(from, to *station) {
	if p != nil {
		p.path = append(p.path, hop{from, to})
	}
}

// looped reports whether the probe took some hop more often than a trip to the
// root and back, and an ICMP error that quotes it, can explain.
func (p *probe) looped() bool {
	const explicable = 2
	for i, h := range p.path {
		repeats := 0
		for _, later := range p.path[i:] {
			if later == h {
				repeats++
			}
		}
		if repeats > explicable {
			return true
		}
	}
	return false
}

// fly sends the probes and waits until all have arrived and no copy is left, or they
// cannot any more.
func (n *network) fly(round []*probe) {
	ps := &n.probes
	ps.round, ps.pending, ps.firstID = round, 0, max(ps.firstID, 1)
	for i, p := range round {
		if p.further >= 0 {
			ps.pending++
		}
		n.sendUDP(p, ps.firstID+uint32(i))
	}
	// Time for a next hop's resolution, and for the hop limit to run out.
	end := n.now + 4*time.Second + 2*probeHopLimit*n.Delay
	for ps.pending+ps.inFlight > 0 && n.advance(end) {
	}
	ps.round, ps.firstID = nil, ps.firstID+uint32(len(round))
}

// sendUDP sends a datagram: mostly one so short that frames need padding or
// less compression, and now and then one of 1280 bytes.
func (n *network) sendUDP(p *probe, id uint32) {
	from, to := p.from, p.to.addr
	size := wire.IPv6Len + wire.UDPLen + probeTailLen + n.traffic.IntN(24)
	if n.traffic.IntN(16) == 0 {
		size = wire.MinMTU
	}
	packet := make([]byte, size)
	h := wire.Header{Src: wire.AddrFrom(from.addr), Dst: wire.AddrFrom(to), NextHeader: wire.ProtoUDP, HopLimit: probeHopLimit}
	h.Put(packet, size-wire.IPv6Len)
	udp, be := packet[wire.IPv6Len:], binary.BigEndian
	be.PutUint32(udp, (probePort+uint32(p.port))<<16|probePort)
	be.PutUint16(udp[wire.UDPLengthOffset:], uint16(len(udp)))
	copy(udp[len(udp)-probeTailLen:], be.AppendUint32([]byte(probeMark), id))
	sum := wire.Checksum(h.Src, h.Dst, wire.ProtoUDP, udp)
	if sum == 0 {
		sum = 0xffff
	}
	be.PutUint16(udp[wire.UDPChecksumOffset:], sum)

	if from.station == nil {
		n.enterByUplink(outsideName, packet)
	} else {
		from.station.send(packet)
	}
}

// chatter sends a datagram between two random ends, and one to a group or anycast
// target, at the medium's mercy. Data is what finds loops and stale routes while they
// last (RFC 6550 §11.2).
func (n *network) chatter() {
	ends := []endpoint{outside}
	for range 2 {
		if s := pick(n.traffic, n.stations...); len(s.addresses) > 0 {
			ends = append(ends, endpoint{s, pick(n.traffic, s.addresses...)})
		}
	}
	if n.traffic.IntN(2) == 0 {
		slices.Reverse(ends)
	}
	if len(ends) > 1 && ends[0] != ends[1] {
		n.sendUDP(&probe{from: ends[0], to: ends[1]}, 0)
	}
	if len(n.targets) > 0 {
		n.sendUDP(&probe{from: ends[0], to: endpoint{addr: addressIn(pick(n.traffic, n.targets...))}}, 0)
	}
}
