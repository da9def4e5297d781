package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"rplfwd/internal/wire"
)

// A medium carries frames between the stations in range of each other.
type medium struct {
	random *rand.Rand

	loss, reorder, duplicate float64
	obstacles                []*obstacle
	uplinkDown               int // how many faults hold it down
}

// An obstacle loses a share of the frames on the links that it covers.
type obstacle struct {
	covers func(from, to *station) bool
	loss   float64
}

// holdBack bounds how late a reordered or duplicated frame comes.
const holdBack = 1500 * time.Millisecond

func (m *medium) init(s Scenario) {
	*m = medium{random: stream(s.Seed, streamMedium), loss: s.Loss, reorder: s.Reorder, duplicate: s.Duplicate}
}

// calm makes the medium faultless.
func (m *medium) calm() { m.loss, m.reorder, m.duplicate = 0, 0, 0 }

func (m *medium) chance(p float64) bool { return p > 0 && m.random.Float64() < p }

func (m *medium) obstructs(from, to *station) bool {
	for _, o := range m.obstacles {
		if o.covers(from, to) && m.chance(o.loss) {
			return true
		}
	}
	return false
}

// radiate puts a station's frame on the air. Frames from one sender keep their
// order, unless the medium holds one back.
func (n *network) radiate(from *station, frame []byte) {
	if from.portDown > 0 {
		return
	}
	frame = padded(frame)
	n.noteFrame(from.name, frame)
	from.lastSent = max(from.lastSent, n.now+n.Delay/2+within(n.medium.random, n.Delay))
	dst, probe := wire.ReadMAC(frame), n.probes.carriedBy(frame)
	for _, to := range from.hears {
		switch {
		case dst != to.mac && !dst.IsGroup():
		case n.medium.obstructs(from, to):
			n.traceLoss(to.name)
		default:
			probe.cross(from, to)
			n.carry(to.name, from.lastSent-n.now, probe, func() { to.receive(meshPort, frame) })
		}
	}
}

// carry has a frame arrive after a delay: once, as a rule. A probe that checks
// an invariant asks about routes and not about luck, so it is spared.
func (n *network) carry(to string, delay time.Duration, p *probe, arrive func()) {
	m := &n.medium
	switch {
	case p != nil:
		n.probes.inFlight++
		n.after(delay, func() { n.probes.inFlight--; arrive() })
		return
	case m.chance(m.loss):
		n.traceLoss(to)
		return
	case m.chance(m.reorder):
		delay += within(m.random, min(20*n.Delay, holdBack))
	case m.chance(m.duplicate):
		n.after(delay+within(m.random, holdBack), arrive)
	}
	n.after(delay, arrive)
}

// padded copies a frame, and pads it as an Ethernet device would.
func padded(frame []byte) []byte {
	sent := make([]byte, max(len(frame), wire.MinFrameLen))
	copy(sent, frame)
	return sent
}

const etherTypeOffset = 2 * wire.MACLen

func etherType(frame []byte) uint16 { return binary.BigEndian.Uint16(frame[etherTypeOffset:]) }

func sourceMAC(frame []byte) wire.MAC { return wire.ReadMAC(frame[wire.MACLen:]) }

func ipv6Frame(dst, src wire.MAC, packet []byte) []byte {
	frame := make([]byte, wire.EthernetLen, wire.EthernetLen+len(packet))
	dst.Put(frame)
	src.Put(frame[wire.MACLen:])
	binary.BigEndian.PutUint16(frame[etherTypeOffset:], wire.EtherTypeIPv6)
	return append(frame, packet...)
}
