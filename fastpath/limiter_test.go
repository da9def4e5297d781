package fastpath_test

import (
	"testing"
	"time"

	"rplfwd/internal/rig"
)

// flood sends 10,000 frames in one second, and counts what comes of them.
func flood(n *rig.Node, frame []byte) (frames, events int) {
	for i := range 10_000 {
		n.Forwarder.SetTime(time.Duration(i+1) * 100 * time.Microsecond)
		got := n.Receive(portOf(frame), frame)
		frames, events = frames+len(got.Frames), events+len(got.Events)
	}
	return frames, events
}

// TestErrorsAreRateLimited is RFC 4443 §2.4 (f).
func TestErrorsAreRateLimited(t *testing.T) {
	const want = 100 + 200 // the burst and a second's worth
	if got, _ := flood(rig.Figure3.NewNode(t, A, nonStoring), fromOutside(datagram(X, G, 1))); got < want-1 || got > want {
		t.Errorf("%d errors were sent, want %d", got, want)
	}
}

func TestFloodOfOddPacketsSparesTheSlowPath(t *testing.T) {
	const want = 100 + 1000
	n := rig.Figure3.NewNode(t, B, nonStoring)
	if _, got := flood(n, plain(D, B, ipv6(F, X, 63, rpi(rankErr, 1), udp(F, X)))); got < want-1 || got > want {
		t.Errorf("the slow path heard of %d rank errors, want %d", got, want)
	}
	if got := n.Receive(rig.MeshPort, plain(A, B, routed(64, rh3(2, C, F)))); len(got.Events) != 1 {
		t.Errorf("after the flood, an unknown next hop brought %+v", got)
	}
	for range 2 * want {
		if got := n.Receive(rig.MeshPort, plain(D, B, ipv6(D, B, 64, dao(D, B)))); len(got.Events) != 1 {
			t.Fatalf("after the flood, a DAO brought %+v", got)
		}
	}
}
