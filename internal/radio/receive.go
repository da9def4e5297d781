package radio

import (
	"errors"
	"hash/crc32"
	"net/netip"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/ieee802154"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/zep"
)

const (
	// AnyPAN is the broadcast PAN ID.
	AnyPAN = 0xffff

	// repeatWindow is how soon a sender that missed an acknowledgement tries again.
	repeatWindow = time.Second
)

// isStation reports whether a can be the address of one station. Of the short ones, 0xffff
// is everyone's and 0xfffe stands for having none.
func isStation(a wire.LinkAddr) bool {
	b := a.Padded()
	return a.Len() == wire.EUI64Len || a.Len() == wire.ShortAddrLen && (b[0] != 0xff || b[1] < 0xfe)
}

// receive handles a datagram. If that completes a packet, it is appended to buf and returned.
func (m *mac) receive(now time.Time, buf, datagram []byte, from netip.AddrPort) []byte {
	h, payload, e := m.accept(now, datagram, from)
	if e == frameReceived {
		payload, e = m.reassemble(now, &h, payload)
	}
	if m.counts[e]++; e != frameReceived || payload == nil {
		return nil
	}
	return append(wire.AppendRadioHeader(buf, h.Dst, h.Src), payload...)
}

// accept does a radio's part: it filters, and acknowledges.
func (m *mac) accept(now time.Time, datagram []byte, from netip.AddrPort) (h ieee802154.Header, payload []byte, e event) {
	// Datagrams leave without a zone, so Linux could send one for a link-local peer on another link.
	if m.cfg.Peer.IsValid() && from != m.cfg.Peer || from.Addr().Zone() != "" || m.isInMesh(from.Addr()) {
		return h, nil, otherPeer
	}
	frame, e := m.unwrap(datagram)
	if e != frameReceived {
		return h, nil, e
	}
	h, payload, err := ieee802154.Parse(frame)
	if e = m.filter(&h, err); e != frameReceived {
		return h, nil, e
	}
	s, id := m.stations.find(h.Src), frameID{h.Sequence, crc32.ChecksumIEEE(frame)}
	isRepeat := s.last == id && now.Sub(s.heard) < repeatWindow
	s.peer, s.heard, s.last = from, now, id
	if h.WantAck && h.Dst == m.cfg.Addr {
		if m.acknowledge(now, &h, from); isRepeat && !h.OmitSequence {
			return h, nil, repeated
		}
	}
	return h, payload, frameReceived
}

// unwrap returns a datagram's frame, without its FCS.
func (m *mac) unwrap(datagram []byte) ([]byte, event) {
	z, whole, err := zep.Parse(datagram)
	switch {
	case err != nil:
		return nil, notZEP
	case z.Ack:
		return nil, notData
	case z.Channel != m.cfg.Channel:
		return nil, otherChannel
	}
	frame, ok := ieee802154.TrimFCS(whole)
	if z.Metadata {
		ok = zep.MetadataOK(whole)
	}
	if !ok {
		return nil, badFCS
	}
	return frame, frameReceived
}

func (m *mac) filter(h *ieee802154.Header, err error) event {
	foreign := func(p ieee802154.PAN) bool { return p.Present && p.ID != m.cfg.PAN && p.ID != AnyPAN }
	switch {
	case h.Type != ieee802154.Data:
		return notData
	case err != nil && !errors.Is(err, ieee802154.ErrEncrypted):
		return malformed
	case foreign(h.DstPAN) || foreign(h.SrcPAN):
		return otherPAN
	case h.Dst != m.cfg.Addr && h.Dst != ieee802154.Broadcast:
		return otherHost
	case h.Secured: // There is no key to check its MIC with.
		return secured
	case !isStation(h.Src) || h.Src == m.cfg.Addr:
		return badSource
	}
	return frameReceived
}

// acknowledge answers a frame of 2015 with an Enh-Ack, and others with an Imm-Ack.
func (m *mac) acknowledge(now time.Time, h *ieee802154.Header, to netip.AddrPort) {
	ack := ieee802154.Header{Type: ieee802154.Ack, Sequence: h.Sequence}
	if h.Version == ieee802154.Version2015 {
		ack.Version, ack.OmitSequence, ack.Dst = h.Version, h.OmitSequence, h.Src
	}
	if frame, err := ack.Append(m.frameMem[:0]); err == nil {
		m.emit(now, frame, to)
	}
}

// reassemble returns a frame's packet, or nil while fragments of it are missing.
func (m *mac) reassemble(now time.Time, h *ieee802154.Header, payload []byte) ([]byte, event) {
	headers, data, err := linkfrag.Parse(payload)
	switch {
	case err != nil:
		return nil, badFragment
	case headers.HasMesh:
		return nil, meshUnder
	case len(payload) == 0:
		return nil, notData
	case !headers.HasFragment:
		return data, frameReceived
	}
	covers := len(data)
	if headers.Fragment.Offset == 0 {
		m.tables.Begin()
		covers = len(m.expander.Expand(data, h.Dst, h.Src, m.tables.Snapshot))
		m.tables.End()
	}
	packet, err := m.reassembler.Add(now, h.Src, h.Dst, headers.Fragment, data, covers)
	if err != nil {
		return nil, badFragment
	}
	return packet, frameReceived
}
