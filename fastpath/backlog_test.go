package fastpath_test

import (
	"net/netip"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const largestGroup = 10_000

var largeLimits = tables.Limits{Routes: 64, Paths: 64, Neighbors: largestGroup + 64, Groups: 2, Members: 2 * largestGroup}

func listener(i int) tables.Member {
	return tables.Member{Link: tables.Link{Addr: wire.LinkAddrFrom6([6]byte{2, 0x11, 4: byte(i >> 8), byte(i)})}}
}

func joinListeners(t *testing.T, w *tables.Writer, instance uint8, group netip.Prefix, n int) {
	for i := range n {
		must(t, w.Join(instance, group, listener(i)))
	}
}

// wireGroup returns a root, not yet started, with n listeners on its own link.
func wireGroup(t *testing.T, n int) *wiredRoot {
	r := wireStation(t, A, ingress, 2, largeLimits)
	r.setAllToGo(true)
	joinListeners(t, r.tables.Writer(), 0, only(siteGroup), n)
	return r
}

var toGroup = plain(X, siteGroup, datagram(X, siteGroup, 64))

func TestLargeGroupStarvesNoUnicast(t *testing.T) {
	// Both are waiting when the Worker starts, the unicast packet a few batches behind.
	const between = 3 * 64
	r := wireGroup(t, largestGroup)
	r.send(toGroup)
	for range between {
		r.send(fromOutside(datagram(G, J, 64)))
	}
	r.send(fromOutside(datagram(X, G, 64)))
	r.waitFor("the frames", func() bool { return r.inXDP(tables.ReasonHandedOver) == between+2 })
	r.start()

	copies, unicastAt := map[string]bool{}, 0
	for i := range largestGroup + 1 {
		if frame := r.receive(rig.MeshPort); frame[1] == 0x11 {
			copies[string(frame[:6])] = true
		} else {
			unicastAt = i
		}
	}
	if len(copies) != largestGroup || unicastAt > largestGroup/10 {
		t.Errorf("%d listeners got a copy, and %d copies went before the unicast packet", len(copies), unicastAt)
	}
	r.waitFor("the count", func() bool { return r.inGo(tables.ReasonCopied) == largestGroup })
}

func TestCopiesThatFindNoRoomAreCounted(t *testing.T) {
	for name, c := range map[string]struct {
		listeners, packets int
		linkUp             bool
	}{"the ring is full": {3000, 1, false}, "the backlog is full": {200, 400, true}} {
		t.Run(name, func(t *testing.T) {
			r := wireGroup(t, c.listeners)
			must(t, r.ns.SetLink(portNames[rig.MeshPort], c.linkUp))
			for range c.packets {
				r.send(toGroup)
			}
			r.waitFor("the frames", func() bool { return r.inXDP(tables.ReasonHandedOver) == uint64(c.packets) })
			r.start()
			r.waitFor("every copy to be counted", func() bool {
				return r.inGo(tables.ReasonCopied)+r.inGo(tables.ReasonNotSent) == uint64(c.listeners*c.packets)
			})
			if r.inGo(tables.ReasonCopied) == 0 || r.inGo(tables.ReasonNotSent) == 0 {
				t.Errorf("%d copies were sent, and %d not", r.inGo(tables.ReasonCopied), r.inGo(tables.ReasonNotSent))
			}
		})
	}
}

func TestReplicationAllocatesNothing(t *testing.T) {
	tab, err := tables.New(largeLimits, 1)
	must(t, err)
	must(t, rig.Figure3.Fill(tab, A, compressedIngress, 1, 2))
	must(t, compressedIngress.Join(tab.Writer(), A, only(siteGroup), rig.Figure3...))
	joinListeners(t, tab.Writer(), 0, only(siteGroup), largestGroup)
	f, fromMesh := fastpath.NewForwarder(tab, discard{}), upFromE(datagram(G, siteGroup, 63))
	if n := testing.AllocsPerRun(3, func() { f.Input(2, toGroup); f.Input(1, fromMesh) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
	if n := f.Counters().Total(tables.ReasonCopied); n < 8*largestGroup {
		t.Errorf("only %d copies were made", n)
	}
}
