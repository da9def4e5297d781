package fastpath_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

func fragmentAtC(p packet, from, to int, id uint32) []byte {
	return plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(p, from, to, id)))
}

func expectReason(t *testing.T, n *rig.Node, frame []byte, want tables.Reason) {
	t.Helper()
	if got := n.Receive(portOf(frame), frame).Reason; got != want {
		t.Fatalf("reason is %v, want %v", got, want)
	}
}

// TestFragments is RFC 2473 §7.1 (b) and RFC 8200 §4.5.
func TestFragments(t *testing.T) {
	root := rig.Figure3.NewNode(t, A, rig.Config{MTU: 1280})
	ids := map[string]bool{}
	for range 2 {
		got := root.Receive(rig.UplinkPort, fromOutside(sized(X, G, 64, 1280).with(ect0, 0)))
		if got.Reason != tables.ReasonFragmented || len(got.Frames) != 2 {
			t.Fatalf("the root did %+v", got)
		}
		const idAt = 14 + 64 + 4
		id, whole := got.Frames[0].Data[idAt:][:4], sized(X, G, 62, 1280).with(ect0, 0)
		ids[string(id)] = true
		for i, part := range [][2]int{{0, 1208}, {1208, 1280}} {
			want := plain(A, B, ipv6(A, B, 64, rpi(down, 0), rh3(1, E), fragmentOf(whole, part[0], part[1], 0)).with(ect0, 0))
			checkBytes(t, "sent", [][]byte{got.Frames[i].Data}, patched(want, idAt, id...), 14)
		}
	}
	if len(ids) != 2 {
		t.Error("two packets share an identifier")
	}
}

func TestReassemblyInAnyOrder(t *testing.T) {
	const packets, pieces, size = 32, 8, 160
	n, random := rig.Figure3.NewNode(t, C, nonStoring), rand.New(rand.NewPCG(8200, 45))
	for round := range 10 {
		var seen [packets]int
		for _, k := range random.Perm(packets * pieces) {
			id, at := k/pieces, k%pieces*size
			whole := func(hopLimit byte) packet {
				return patched(sized(X, J, hopLimit, pieces*size), 1000, byte(id), byte(round))
			}
			want := testCase{reason: tables.ReasonReassembly}
			if seen[id]++; seen[id] == pieces {
				want = testCase{reason: tables.ReasonForwarded, out: plain(C, J, whole(62))}
			}
			want.check(t, n.Receive(rig.MeshPort, fragmentAtC(whole(63), at, at+size, uint32(id))))
		}
	}
}

func TestReassemblyIsBounded(t *testing.T) {
	n := rig.Figure3.NewNode(t, C, nonStoring)
	for id := range uint32(33) {
		expectReason(t, n, fragmentAtC(bigPacket, 0, 640, id), tables.ReasonReassembly)
	}
	expectReason(t, n, fragmentAtC(bigPacket, 640, 1280, 1), tables.ReasonForwarded)
	expectReason(t, n, fragmentAtC(bigPacket, 640, 1280, 0), tables.ReasonReassembly) // the oldest made room

	n.Forwarder.SetTime(59 * time.Second)
	expectReason(t, n, fragmentAtC(bigPacket, 640, 1280, 2), tables.ReasonForwarded)
	n.Forwarder.SetTime(60 * time.Second)
	expectReason(t, n, fragmentAtC(bigPacket, 640, 1280, 3), tables.ReasonReassembly)
}

func TestReassemblyGivesUpOnContradiction(t *testing.T) {
	for name, frames := range map[string][2][]byte{
		"overlap":           {fragmentAtC(bigPacket, 0, 640, 1), fragmentAtC(bigPacket, 632, 648, 1)},
		"past the last":     {fragmentAtC(bigPacket[:640], 320, 640, 1), fragmentAtC(bigPacket, 640, 648, 1)},
		"last, before more": {fragmentAtC(bigPacket, 640, 648, 1), fragmentAtC(bigPacket[:640], 320, 640, 1)},
	} {
		t.Run(name, func(t *testing.T) {
			n := rig.Figure3.NewNode(t, C, nonStoring)
			expectReason(t, n, frames[0], tables.ReasonReassembly)
			expectReason(t, n, frames[1], tables.ReasonBadFragment)
			expectReason(t, n, fragmentAtC(bigPacket, 640, 1280, 1), tables.ReasonReassembly)
			expectReason(t, n, fragmentAtC(bigPacket, 0, 640, 1), tables.ReasonForwarded)
		})
	}
}

func TestReassemblyKeepsCongestionMark(t *testing.T) {
	n, whole := rig.Figure3.NewNode(t, C, nonStoring), bigPacket.with(ect0, 0)
	expectReason(t, n, patched(fragmentAtC(whole, 640, 1280, 1), 15, ce<<4), tables.ReasonReassembly)
	got := n.Receive(rig.MeshPort, patched(fragmentAtC(whole, 0, 640, 1), 15, ect0<<4))
	testCase{reason: tables.ReasonForwarded, out: plain(C, J, sized(X, J, 62, 1280).with(ce, 0))}.check(t, got)
}

func TestReassembledPacketMeetsTheBorder(t *testing.T) {
	n, whole := rig.Figure3.NewNode(t, A, nonStoring), sized(foreigner, X, 63, 1280)
	expectReason(t, n, plain(B, A, ipv6(E, A, 63, rpi(up, 2), fragmentOf(whole, 8, 1280, 1))), tables.ReasonReassembly)
	expectReason(t, n, plain(B, A, ipv6(E, A, 63, rpi(up, 2), fragmentOf(whole, 0, 8, 1))), tables.ReasonForeignSource)
}
