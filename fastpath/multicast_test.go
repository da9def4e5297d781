package fastpath_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	siteGroup  = &rig.Station{Name: "site group", Addr: netip.MustParseAddr("ff05::1:3"), MAC: []byte{0x33, 0x33, 0, 1, 0, 3}}
	realmGroup = &rig.Station{Name: "realm group", Addr: netip.MustParseAddr("ff03::fd"), MAC: []byte{0x33, 0x33, 0, 0, 0, 0xfd}}

	ingress = rig.Config{Multicast: tables.MulticastIngress}
	tree    = rig.Config{Multicast: tables.MulticastTree, Storing: true}
)

func only(s station) netip.Prefix { return netip.PrefixFrom(s.Addr, 128) }

// onEveryMulticastMesh runs a test on both engines, in every mode and form.
func onEveryMulticastMesh(t *testing.T, test func(t *testing.T, c rig.Config, engine rig.Engine)) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		for name, mode := range map[string]rig.Config{"ingress": ingress, "tree": tree, "hybrid": {Multicast: tables.MulticastTree}} {
			for _, f := range allForms {
				f.Multicast, f.Storing = mode.Multicast, mode.Storing
				t.Run(name+"/"+f.name, func(t *testing.T) { test(t, f.Config, engine) })
			}
		}
	})
}

// checkListeners fails unless a packet reached each listener once, and nobody else.
func checkListeners(t *testing.T, steps []rig.Step, sent packet, listeners []station) {
	t.Helper()
	want := dissectPacket(sent)
	for _, s := range hosts {
		got := arrivals(steps, s)
		if slices.Contains(listeners, s) != (len(got) == 1) || len(got) > 1 {
			t.Errorf("from %v, for %v: %d packets reached %v", steps[0].Station, listeners, len(got), s)
			continue
		}
		for _, d := range got {
			if h := d.Headers[0]; len(d.Headers) != 1 || h.Dst != want.Headers[0].Dst || !bytes.Equal(d.Message, want.Message) || d.has6LoRH {
				t.Errorf("from %v, %v got %+v", steps[0].Station, s, d)
			}
		}
	}
}

func TestEveryListenerGetsOneCopy(t *testing.T) {
	onEveryMulticastMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		for _, members := range [][]station{{G}, {G, J, H, E, F}, rig.Figure3, {}} {
			mesh := rig.Figure3.NewMesh(t, c, engine)
			for _, group := range []station{siteGroup, realmGroup} {
				mesh.Join(only(group), members...)
				for _, src := range []station{X, A, E, F, G} {
					listeners := slices.DeleteFunc(slices.Clone(members), func(s station) bool { return s == src })
					switch {
					case group == realmGroup && src == X:
						listeners = nil
					case group == siteGroup && src != X:
						listeners = append(listeners, X)
					}
					sent := datagram(src, group, 64)
					checkListeners(t, mesh.Send(src, sent), sent, listeners)
				}
			}
		}
	})
}

func TestRootSendsOneCopyToEachRouter(t *testing.T) {
	mesh := rig.Figure3.NewMesh(t, ingress, rig.Go)
	mesh.Join(only(siteGroup), G, E, J, C, H)
	var ends []netip.Addr
	for _, frame := range mesh.Send(X, datagram(X, siteGroup, 64))[1].Frames {
		ends = append(ends, dissect(frame.Data).Headers[0].final())
	}
	if want := []netip.Addr{E.Addr, C.Addr, H.Addr}; !slices.Equal(ends, want) {
		t.Errorf("the tunnels end at %v, not %v", ends, want)
	}
}

// RFC 6550 §12: what a RPL node sends spreads from there, and crosses no link twice.
func TestTreeSendsNothingBack(t *testing.T) {
	mesh := rig.Figure3.NewMesh(t, tree, rig.Go)
	mesh.Join(only(realmGroup), F, H, I)
	var links []string
	for _, step := range mesh.Send(F, datagram(F, realmGroup, 64))[1:] {
		links = append(links, fmt.Sprint(rig.Figure3.ByMAC(step.In[6:12]), step.Station))
	}
	if slices.Sort(links); !slices.Equal(links, []string{"A C", "B A", "B E", "C I", "D B", "E H", "F D"}) {
		t.Errorf("the packet crossed %q", links)
	}
}

func TestOwnTunnelToAGroupIsNotOpened(t *testing.T) {
	onEveryMulticastMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh := rig.Figure3.NewMesh(t, c, engine)
		mesh.Join(only(realmGroup), G, H)
		for _, src := range []station{A, F} {
			steps := mesh.Send(src, ipv6(src, realmGroup, 64, inner(datagram(src, siteGroup, 64))))
			for s, want := range map[station]int{G: 1, H: 1, X: 0} {
				if got := arrivals(steps, s); len(got) != want || want == 1 && len(got[0].Headers) != 2 {
					t.Errorf("from %v, %v got %+v", src, s, got)
				}
			}
		}
	})
}

func TestMulticastOf1280BytesPasses(t *testing.T) {
	onEveryMulticastMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		c.MTU = 1280
		mesh, members := rig.Figure3.NewMesh(t, c, engine), []station{G, J, H, B}
		mesh.Join(only(siteGroup), members...)
		for _, src := range []station{X, A, F} {
			sent, listeners := sized(src, siteGroup, 64, 1280), members
			if src != X {
				listeners = append(listeners, X)
			}
			checkListeners(t, mesh.Send(src, sent), sent, listeners)
		}
	})
}

func TestMulticastTooBigIsReportedOnce(t *testing.T) {
	mesh := rig.Figure3.NewMesh(t, ingress, rig.Go)
	mesh.Join(only(siteGroup), G, J, F)
	sent := sized(X, siteGroup, 64, 1500)
	if e := errorAt(t, mesh.Send(X, sent), X); !e.quotes(sent) {
		t.Errorf("the error is %+v", e)
	}
}

// A tunnel that was cut short would end at B, whose listener would get the packet twice.
func TestShortHopLimitReachesTheNearListeners(t *testing.T) {
	mesh := rig.Figure3.NewMesh(t, ingress, rig.Go)
	mesh.Join(only(siteGroup), B, J, F, G)
	for hopLimit, listeners := range map[byte][]station{1: nil, 2: {B}, 3: {B, J}, 4: {B, J, F, G}} {
		sent := datagram(X, siteGroup, hopLimit)
		checkListeners(t, mesh.Send(X, sent), sent, listeners)
	}
}

// RFC 9685 §6.3: the last address of the root's route, and only that, is multicast.
func TestRootsOwnMulticastInline(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		for _, f := range bothForms {
			f.Multicast, f.InlineToLeaves = tables.MulticastIngress, true
			mesh, members := rig.Figure3.NewMesh(t, f.Config, engine), []station{G, E, F, J}
			mesh.Join(only(realmGroup), members...)
			sent := datagram(A, realmGroup, 64)
			steps := mesh.Send(A, sent)
			checkListeners(t, steps, sent, members)
			first := dissect(steps[0].Frames[0].Data).Headers
			if want := []netip.Addr{E.Addr, realmGroup.Addr}; len(first) != 1 || !slices.Equal(first[0].Ahead, want) {
				t.Errorf("%s: the root sent %+v", f.name, first)
			}
		}
	})
}

func TestRootReplicatesInEveryInstance(t *testing.T) {
	other := ingress
	other.Instance = 9
	n := rig.Figure3.NewNode(t, A, ingress)
	w := n.Tables.Writer()
	must(t, w.SetInstance(rig.Figure3.Instance(A, other)))
	must(t, ingress.Join(w, A, only(siteGroup), G))
	must(t, other.Join(w, A, only(siteGroup), J))
	var instances []byte
	for _, frame := range n.Receive(rig.UplinkPort, plain(X, siteGroup, datagram(X, siteGroup, 64))).Frames {
		instances = append(instances, dissect(frame.Data).Headers[0].RPI.Instance)
	}
	if !slices.Equal(instances, []byte{0, 9}) {
		t.Errorf("copies went into the instances %v", instances)
	}
}
