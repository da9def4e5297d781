package capture

import (
	"encoding/binary"

	"rplfwd/internal/radio"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A radioFramer puts a radio port's packets behind blank Ethernet headers, since a file
// has one link type. It expands them, because they leave out what the link addresses say.
type radioFramer struct {
	expander radio.Expander
	frame    []byte
}

// reframe returns a Sighting's frame as one of Ethernet, valid until the next call.
func (r *radioFramer) reframe(s tables.Sighting, t *tables.Snapshot) []byte {
	if s.Port == tables.HostPort || t.Ports[s.Port].RadioAddrLen == 0 {
		return s.Frame
	}
	packet, etherType := s.Frame, uint16(wire.EtherTypeLoWPAN)
	if to, from, ok := wire.ParseRadioHeader(packet); ok {
		packet = packet[wire.RadioHeaderLen:]
		if plain := r.expander.Expand(packet, to, from, t); plain != nil {
			packet, etherType = plain, wire.EtherTypeIPv6
		}
	}
	var blank [2 * wire.MACLen]byte
	r.frame = append(binary.BigEndian.AppendUint16(append(r.frame[:0], blank[:]...), etherType), packet...)
	return r.frame
}
