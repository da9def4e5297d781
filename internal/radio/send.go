package radio

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/ieee802154"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/zep"
)

// send sends a packet of the fast path's in as many frames as it needs.
func (m *mac) send(now time.Time, packet []byte) {
	to, _, ok := wire.ParseRadioHeader(packet)
	h := ieee802154.Header{
		Type: ieee802154.Data, Version: ieee802154.Version2006,
		DstPAN: ieee802154.PAN{ID: m.cfg.PAN, Present: true}, Dst: to, Src: m.cfg.Addr,
	}
	header, err := h.Append(m.frameMem[:0])
	var payloads linkfrag.Splitter
	if ok = ok && err == nil; ok {
		payloads, ok = m.split(packet[wire.RadioHeaderLen:], to, m.cfg.FrameSize-len(header)-ieee802154.FCSLen)
	}
	if !ok {
		m.counts[unsendable]++
		return
	}
	peers := []netip.AddrPort{m.cfg.Peer}
	if !m.cfg.Peer.IsValid() {
		peers = m.stations.peersFor(now, to)
	}
	if len(peers) == 0 {
		m.counts[noPeer]++
		return
	}
	for payloads.More() {
		m.sequence++
		h.Sequence = uint8(m.sequence)
		header, _ = h.Append(m.frameMem[:0]) // It has worked above.
		m.emit(now, payloads.Append(header), peers...)
	}
}

// split cuts a packet into payloads of at most room bytes. A header that does not fit
// the first must not be compressed (RFC 6282 §2), so a long route goes as an RH3.
func (m *mac) split(packet []byte, to wire.LinkAddr, room int) (linkfrag.Splitter, bool) {
	if len(packet) <= room {
		whole, err := linkfrag.Split(packet, 0, 0, 0, room)
		return whole, err == nil
	}
	m.tables.Begin()
	defer m.tables.End()
	size := len(m.plain.Expand(packet, to, m.cfg.Addr, m.tables.Snapshot))
	if size == 0 {
		return linkfrag.Splitter{}, false
	}
	m.tag++
	if s, ok := m.fragments(packet, to, size, room); ok {
		return s, true
	}
	return m.fragments(m.plain.withIPHCAlone(), to, size, room)
}

// fragments reports whether the receiver will be able to expand the first fragment.
func (m *mac) fragments(packet []byte, to wire.LinkAddr, size, room int) (linkfrag.Splitter, bool) {
	s, err := linkfrag.Split(packet, 0, size, m.tag, room)
	if err != nil {
		return s, false
	}
	trial := s
	_, first, err := linkfrag.Parse(trial.Append(m.frameMem[:0]))
	return s, err == nil && m.expander.Expand(first, to, m.cfg.Addr, m.tables.Snapshot) != nil
}

// emit adds the FCS to a frame, and sends it to some peers.
func (m *mac) emit(now time.Time, frame []byte, peers ...netip.AddrPort) {
	const bestLQI = 0xff
	m.datagrams++
	z := zep.Header{Channel: m.cfg.Channel, LQI: bestLQI, Timestamp: zep.Timestamp(now), Sequence: m.datagrams}
	datagram, err := z.Append(m.datagramMem[:0], ieee802154.AppendFCS(frame))
	for _, peer := range peers {
		if err == nil && !m.isInMesh(peer.Addr()) && m.transmit(datagram, peer) == nil {
			m.counts[frameSent]++
		} else {
			m.counts[sendFailed]++
		}
	}
}

// isInMesh reports whether Linux would route a datagram for a peer back to this node's
// fast path. It could come out of the radio again, in more datagrams, without end.
func (m *mac) isInMesh(peer netip.Addr) bool {
	if peer.Is4() {
		return false
	}
	m.tables.Begin()
	defer m.tables.End()
	addr := wire.AddrFrom(peer)
	for slot := range m.tables.NInstances {
		if m.tables.Down(slot, addr) != nil {
			return true
		}
	}
	return m.tables.Covering(addr) != nil
}
