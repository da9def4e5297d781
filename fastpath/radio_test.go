package fastpath_test

import (
	"bytes"
	"slices"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const radioIndex = -1

// A radioRouter is B with the short address 00:02 on a radio, below 00:01.
type radioRouter struct {
	*fastpath.Forwarder
	w      *tables.Writer
	sent   [][]byte
	events []fastpath.Event
}

func (r *radioRouter) Transmit(_ int, frame []byte) { r.sent = append(r.sent, bytes.Clone(frame)) }
func (r *radioRouter) Deliver([]byte)               {}
func (r *radioRouter) Relay([]byte)                 {}
func (r *radioRouter) Notify(e fastpath.Event) {
	e.Packet = bytes.Clone(e.Packet)
	r.events = append(r.events, e)
}

func radioLink(hexadecimal string) tables.Link {
	addr, _ := wire.LinkAddrFromSlice(spell(hexadecimal))
	return tables.Link{Addr: addr}
}

func radioHeader(to, from string) []byte {
	return wire.AppendRadioHeader(nil, radioLink(to).Addr, radioLink(from).Addr)
}

func newRadioRouter(t *testing.T) *radioRouter {
	tab, err := tables.New(tables.Limits{Routes: 4, Neighbors: 4, Paths: 4}, 1)
	if err != nil {
		t.Fatal(err)
	}
	r := &radioRouter{w: tab.Writer()}
	r.Forwarder = fastpath.NewForwarder(tab, r)
	r.w.SetOptions(tables.Options{Role: tables.RoleRouter})
	if err := r.w.SetPorts([]tables.Port{{Ifindex: radioIndex, Addr: radioLink("0002").Addr, MTU: wire.MinMTU}}); err != nil {
		t.Fatal(err)
	}
	if err := r.w.SetInstance(tables.Instance{Root: A.Addr, Address: B.Addr, DAGRank: 2, RPIType: wire.RPISkip, Parent: radioLink("0001")}); err != nil {
		t.Fatal(err)
	}
	return r
}

// Nothing pads a radio's frame, so the shortest packet is compressed in full (RFC 6282 §3.1.1).
func TestRadioBroadcastsShortPacketsUnpadded(t *testing.T) {
	r := newRadioRouter(t)
	r.SendOnLink(tables.Link{}, ipv6(address("fe80::ff:fe00:2"), allRPL, 255, layer{proto: 58, data: spell("9b0000000000")}))
	if want := append(radioHeader("ffff", "0002"), spell("7b3b3a1a9b0000000000")...); len(r.sent) != 1 || !bytes.Equal(r.sent[0], want) {
		t.Errorf("sent %x, not %x", r.sent, want)
	}
	if v := r.SendOnLink(radioLink("020000000001"), ipv6(B, A, 255)); v.Reason != tables.ReasonNoRoute {
		t.Errorf("to a MAC address: %v", v.Reason)
	}
}

func TestRadioPacketWaitsForItsNextHop(t *testing.T) {
	const extended = "0212004b00000004"
	r := newRadioRouter(t)
	in := slices.Concat(radioHeader("0002", "0001"), []byte{0x41}, ipv6(A, B, 64, rpi(down, 1), rh3(1, D)))
	if v := r.Input(radioIndex, in); v.Reason != tables.ReasonResolving || r.events[0].From != radioLink("0001") {
		t.Fatalf("%v, %v", v.Reason, r.events)
	}
	if err := r.w.SetNeighbor(D.Addr, tables.Neighbor{Link: radioLink(extended)}); err != nil {
		t.Fatal(err)
	}
	if v := r.Input(radioIndex, r.events[0].Packet); v.Reason != tables.ReasonForwarded || !bytes.HasPrefix(r.sent[0], radioHeader(extended, "0002")) {
		t.Errorf("%v, %x", v.Reason, r.sent)
	}
	for reason, frame := range map[tables.Reason][]byte{
		tables.ReasonOtherHost: patched(in, 2, 3),
		tables.ReasonMalformed: patched(in, 0, 200),
		tables.ReasonTruncated: in[:wire.RadioHeaderLen+2],
	} {
		if v := r.Input(radioIndex, frame); v.Reason != reason {
			t.Errorf("%v, not %v", v.Reason, reason)
		}
	}
}

func TestRadiosMTUCountsAPacketExpanded(t *testing.T) {
	for size, want := range map[int]tables.Reason{1280: tables.ReasonForwarded, 1281: tables.ReasonTooBig} {
		r := newRadioRouter(t)
		must(t, r.w.SetNeighbor(D.Addr, tables.Neighbor{Link: radioLink("0004")}))
		// An RPI-6LoRH and an IPHC stand for 48 bytes.
		frame := slices.Concat(radioHeader("0002", "0004"), spell("f1 82050003 7a00 3b [D][A]"), filler(size-48))
		if got := r.Input(radioIndex, frame).Reason; got != want {
			t.Errorf("a packet of %d bytes ended as %v", size, got)
		}
	}
}
