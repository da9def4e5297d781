package linkfrag

import "rplfwd/internal/wire"

// Append appends the headers that h has, for round trips: rplfwd itself sends only Fragment.
func (h *Headers) Append(b []byte) ([]byte, error) {
	if h.HasMesh && (!h.Mesh.Originator.IsRadio() || !h.Mesh.Final.IsRadio()) || h.HasFragment && !h.Fragment.valid() {
		return b, ErrMalformed
	}
	if h.HasMesh {
		b = h.Mesh.append(b)
	}
	if h.HasBroadcast {
		b = append(b, dispatchBroadcast, h.Broadcast)
	}
	if h.HasFragment {
		b = h.Fragment.append(b)
	}
	return b, nil
}

func (m *Mesh) append(b []byte) []byte {
	first := dispatchMesh | min(m.HopsLeft, deepHops)
	if m.Originator.Len() == wire.ShortAddrLen {
		first |= shortOriginator
	}
	if m.Final.Len() == wire.ShortAddrLen {
		first |= shortFinal
	}
	if b = append(b, first); m.HopsLeft >= deepHops {
		b = append(b, m.HopsLeft)
	}
	return m.Final.Append(m.Originator.Append(b))
}
