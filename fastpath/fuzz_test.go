package fastpath_test

import (
	"testing"

	"rplfwd/internal/need"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
)

// FuzzSend is FuzzReceive for what Linux writes to the TUN device.
func FuzzSend(f *testing.F) {
	for i, c := range cases {
		if len(c.in) > wire.EthernetLen && i%4 == 0 {
			f.Add(uint16(i), c.in[wire.EthernetLen:])
		}
	}
	f.Fuzz(func(t *testing.T, i uint16, packet []byte) {
		n := cases[int(i)%len(cases)].node(t)
		checkOutcome(t, n, packet, n.Send(packet))
	})
}

// FuzzEnginesAgree leaves the comparison to rig.XDP. Only the Go loop's coverage guides it.
func FuzzEnginesAgree(f *testing.F) {
	need.Root(f)
	for i, c := range cases {
		if i%4 == 0 { // The others are reached by i, and run on both engines anyway.
			f.Add(uint16(i), c.frame())
		}
	}
	f.Fuzz(func(t *testing.T, i uint16, frame []byte) {
		const longest = 2000 // A test run takes less than a page.
		c := cases[int(i)%len(cases)]
		rig.XDP(t, c.node(t), c.port(), rig.Pad(frame[:min(len(frame), longest)]))
	})
}
