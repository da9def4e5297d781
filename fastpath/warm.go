package fastpath

import (
	"rplfwd/internal/wire"
)

// In a large table a lookup waits for memory three times. So before a batch from outside
// is handled, all its destinations are looked up side by side, and those waits overlap.

func (f *Forwarder) mayWarm(ifindex uint32) bool {
	port := f.findPort(ifindex, 0)
	return port != noPort && f.t.Ports[port].Uplink && f.t.IsLarge()
}

// expect notes a frame's destination. For a frame of another shape that is wasted.
func (f *Forwarder) expect(frame []byte) {
	if len(frame) >= wire.EthernetLen+wire.IPv6Len && f.nExpected < len(f.expected) {
		f.expected[f.nExpected] = wire.IPv6(frame[wire.EthernetLen:]).Dst()
		f.nExpected++
	}
}

func (f *Forwarder) warm() {
	f.t.Warm(f.expected[:f.nExpected])
	f.nExpected = 0
}
