package fastpath_test

import (
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	seed   = flag.Uint64("seed", 1, "of the property tests")
	rounds = flag.Int("rounds", 1, "multiplies the number of frames in the property tests")
)

// A generator makes frames that are close to a mesh's real traffic, since purely
// random ones would all fail the first check.
type generator struct {
	*rand.Rand
	oneContext bool // as dissect needs
}

func newGenerator() generator { return generator{Rand: rand.New(rand.NewPCG(*seed, 9008))} }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func pick[T any](g generator, all ...T) T { return all[g.IntN(len(all))] }

var (
	shortAddr = address("2001:db8:1::ff:fe00:1234")
	oddHosts  = []station{nobody, foreigner, stranger, external, shortAddr, linkLocal(B), allRPL, address("::"), service, siteGroup}
)

func (g generator) host() station {
	if g.oneIn(4) {
		return pick(g, oddHosts...)
	}
	return pick(g, hosts...)
}

func (g generator) config() rig.Config {
	return rig.Config{
		Storing: g.oneIn(2), Compress: g.oneIn(2), LoWPAN: g.oneIn(4), VLAN: pick[uint16](g, 0, 0, 0, 100),
		Instance: pick[uint8](g, 0, 0, 30), RPIType: pick[uint8](g, 0x23, 0x23, 0x63), MTU: pick(g, 1500, 1500, 1280),
		TunnelToRoot: g.oneIn(3), InlineToLeaves: g.oneIn(2), TunnelsFromOutside: g.oneIn(3),
		FullRank: g.oneIn(4), InlineHeaders: g.oneIn(6),
		Multicast: pick(g, tables.MulticastOff, tables.MulticastIngress, tables.MulticastTree),
	}
}

// vary gives a node some of the state that Figure 3 lacks.
func (g generator) vary(t *testing.T, n *rig.Node, s station, c rig.Config) {
	w := n.Tables.Writer()
	for _, change := range []func(){
		withT(t, n, withInstance(s, c, func(in *tables.Instance) {
			in.ID, in.Storing, in.Compress, in.DAGRank = 9, !c.Storing, !c.Compress, 0x300
		})),
		withT(t, n, withUplinkRoute("2001:db8:1::dead/128", viaUplink)),
		withT(t, n, withUplinkRoute("2001:db8:bad::/48", pick(g, onUplink, tables.UplinkRoute{ToHost: true}))),
		withT(t, n, withUnreachable(nobody)),
		func() {
			w.SetContext(uint8(1+g.IntN(15)), netip.PrefixFrom(g.host().Addr, pick(g, 32, 33, 64, 112, 128)), !g.oneIn(4) && !g.oneContext)
		},
		func() {
			must(t, w.SetNeighbor(stranger.Addr, tables.Neighbor{Link: stranger.Link(), Leaf: g.oneIn(2), Instance: pick(g, c.Instance, 9)}))
		},
		func() {
			prefix := netip.MustParsePrefix("2001:db8:e::/48")
			if path, ok := c.Path(s, pick(g, G, F)); ok {
				must(t, rig.AddRoute(w, prefix, path))
			} else {
				must(t, w.SetRoute(c.Instance, prefix, tables.Route{ToHost: true}))
			}
		},
		func() { w.SetTunnelMTU(c.Instance, 1350) },
		func() { g.addPort(t, n, s, c) },
		func() {
			if g.oneIn(4) {
				withInstance(s, c, func(in *tables.Instance) { in.Parent = tables.Link{} })(t, n)
			} else if g.oneIn(4) && s.Kind != rig.Root && !c.Storing {
				w.DeleteRoute(c.Instance, netip.MustParsePrefix("2001:db8:e::/48"))
				w.DeleteInstance(c.Instance)
			}
		},
	} {
		if g.oneIn(3) {
			change()
		}
	}
}

// addPort moves a child to a second mesh port, on the same device or on another.
func (g generator) addPort(t *testing.T, n *rig.Node, s station, c rig.Config) {
	port := n.Ports[rig.MeshPort]
	port.Ifindex, port.VLAN, port.LoWPAN, port.MTU = pick(g, port.Ifindex, 20), 7, g.oneIn(2), pick(g, 1280, 1500)
	port.Addr, port.GoOnly = stranger.Link().Addr, g.oneIn(4)
	n.Ports = append(n.Ports, port)
	for _, child := range rig.Figure3 {
		if child.Parent == s {
			link := tables.Link{Port: len(n.Ports) - 1, Addr: child.Link().Addr}
			must(t, n.Tables.Writer().SetNeighbor(child.Addr, tables.Neighbor{Link: link, Leaf: child.Kind == rig.RUL, Instance: c.Instance}))
			return
		}
	}
}

func withT(t *testing.T, n *rig.Node, setup func(*testing.T, *rig.Node)) func() {
	return func() { setup(t, n) }
}

func (g generator) message(src, dst station) layer {
	size := pick(g, g.IntN(40), g.IntN(40), g.IntN(40), 1140+g.IntN(320))
	switch g.IntN(8) {
	case 0:
		return tcp(src, dst)
	case 1:
		return icmp(src, dst, pick[byte](g, 1, 2, 128, 135, 155, 157), 0, g.Uint32(), filler(size))
	}
	l := udpOf(src, dst, size)
	for _, at := range []int{0, 2} {
		binary.BigEndian.PutUint16(l.data[at:], pick[uint16](g, 5683, 0xf012, 0xf0b3))
	}
	return l
}

// A scene is a packet on its way into a node.
type scene struct {
	dissection
	node     *rig.Node
	from, to station
	config   rig.Config
	now      *time.Duration
}

// forget lets time pass, so that no rate limit or fragment bears on the next frame.
func (s scene) forget() {
	*s.now += time.Minute
	s.node.Forwarder.SetTime(*s.now)
}

// scenes yields the hops of random packets in random meshes, a few of their fields changed.
func (g generator) scenes(t *testing.T, count int, yield func(scene)) {
	var now time.Duration
	for count *= *rounds; count > 0 && !t.Failed(); {
		c := g.config()
		source, varied := rig.Figure3.NewMesh(t, c, rig.Go), rig.Figure3.NewMesh(t, c, rig.Go)
		for _, target := range []netip.Prefix{only(service), only(siteGroup)} {
			members := []station{pick(g, rig.Figure3...), pick(g, G, J), pick(g, rig.Figure3...)}
			source.Join(target, members...)
			varied.Join(target, members...)
		}
		for _, s := range rig.Figure3 {
			if s.SpeaksRPL() {
				g.vary(t, varied.Node(s), s, c)
			}
		}
		for range 40 {
			src, dst := pick(g, hosts...), pick(g, hosts...)
			if g.oneIn(4) {
				dst = pick(g, service, siteGroup)
			}
			sent := ipv6(src, dst, 64, g.message(src, dst)).with(pick[byte](g, 0, 0, ect0, ce, 0xb9), pick[uint32](g, 0, 0, 0xabcde))
			for _, step := range source.Send(src, sent)[1:] {
				if !step.Station.SpeaksRPL() {
					continue
				}
				s := scene{dissect(step.In), varied.Node(step.Station), rig.Figure3.ByMAC(step.In[6:12]), step.Station, c, &now}
				for range g.IntN(3) {
					g.change(&s)
				}
				s.forget()
				yield(s)
				count--
			}
		}
	}
}

func (g generator) change(s *scene) {
	h := &s.Headers[g.IntN(len(s.Headers))]
	switch g.IntN(10) {
	case 0:
		h.Src = g.host().Addr
	case 1:
		h.Dst = g.host().Addr
	case 2:
		h.HopLimit = pick[byte](g, 0, 1, 2, 3, 4, 65, 255)
	case 3:
		h.RPI = nil
	case 4, 5:
		h.RPI = &rplInfo{byte(g.IntN(8) << 5), pick(g, s.config.Instance, s.config.Instance, 9), pick[uint16](g, 0, 1, 2, 3, 4, 0x100)}
	case 6:
		h.Ahead = slices.Insert(slices.Clone(h.Ahead), g.IntN(len(h.Ahead)+1), g.host().Addr)
	case 7:
		h.Ahead = nil
		for range g.IntN(6) {
			h.Ahead = append(h.Ahead, pick(g, s.to, pick(g, hosts...), pick(g, hosts...)).Addr)
		}
	case 8:
		s.Headers = slices.Insert(s.Headers, 0, header{Src: g.host().Addr, Dst: pick(g, s.to, g.host()).Addr, HopLimit: 64, RPI: h.RPI})
	case 9:
		if s.from != X {
			s.from = pick(g, stranger, pick(g, rig.Figure3...))
		}
	}
}

func (s scene) frame(etherType uint16, payload []byte) []byte {
	if s.from == X {
		return rig.Ethernet(uplink.MAC, X.MAC, 0, etherType, payload)
	}
	return rig.Ethernet(s.to.MAC, s.from.MAC, s.config.VLAN, etherType, payload)
}

// damage changes, adds or removes a few bytes, mostly of the headers.
func (g generator) damage(frame []byte) []byte {
	frame = slices.Clone(frame)
	for range 1 + g.IntN(3) {
		if len(frame) <= 14 {
			break
		}
		at := 12 + g.IntN(min(len(frame)-12, pick(g, 24, 64, 160)))
		switch g.IntN(8) {
		case 0, 1:
			frame[at] ^= 1 << g.IntN(8)
		case 2:
			frame[at] = byte(g.Uint32())
		case 3, 4:
			frame[at] = pick[byte](g, 0, 0, 1, 3, 6, 17, 41, 43, 44, 51, 58, 60, 0x63, 0x80, 0xa1, 0xf0, 0xf1, 0xff)
		case 5:
			frame = frame[:at]
		case 6:
			frame = slices.Delete(frame, at, min(len(frame), at+pick(g, 1, 2, 8)))
		case 7:
			frame = slices.Insert(frame, at, spell(pick(g, "00", "a07f", "830500", "a10640", "8003<E>", "e1060104 00000000", "ee7e33", "8100 0000"))...)
		}
	}
	return frame
}
