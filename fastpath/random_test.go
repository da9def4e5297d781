package fastpath_test

import (
	"bytes"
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
	hosts     = append(rig.Topology{X}, rig.Figure3...)
	shortAddr = address("2001:db8:1::ff:fe00:1234")
	oddHosts  = []station{nobody, foreigner, stranger, external, shortAddr, linkLocal(B), allRPL, address("::")}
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
		for _, s := range rig.Figure3 {
			if s.SpeaksRPL() {
				g.vary(t, varied.Node(s), s, c)
			}
		}
		for range 40 {
			src, dst := pick(g, hosts...), pick(g, hosts...)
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

func sharedBytes(a, b netip.Addr) (n int) {
	for x, y := a.As16(), b.As16(); n < 16 && x[n] == y[n]; {
		n++
	}
	return n
}

// plainFrame spells a scene out, with any RH3 compression that fits.
func (g generator) plainFrame(s scene) []byte {
	payload := layer{proto: s.Proto, data: s.Message}
	for i, h := range slices.Backward(s.Headers) {
		var layers []layer
		if h.RPI != nil {
			layers = append(layers, rpiOf(s.config.RPIType, h.RPI.Flags, h.RPI.Instance, h.RPI.Rank))
		}
		if len(h.Ahead) > 0 {
			shared, hops := 15, []station{}
			for _, hop := range h.Ahead {
				shared, hops = min(shared, sharedBytes(hop, h.Dst)), append(hops, &rig.Station{Addr: hop})
			}
			layers = append(layers, rh3Of(pick(g, shared, g.IntN(shared+1)), pick(g, shared, g.IntN(shared+1)), len(hops), hops...))
		}
		if i < len(s.Headers)-1 {
			h.Class, h.Label = s.innermost().Class&3, 0
		}
		payload = inner(ipv6(&rig.Station{Addr: h.Src}, &rig.Station{Addr: h.Dst}, h.HopLimit, append(layers, payload)...).with(h.Class, h.Label))
	}
	return rig.Pad(s.frame(0x86dd, payload.data))
}

// compressedFrame spells a scene out in any of the ways that RFC 8138 allows, not
// only the shortest. It may be one that Ethernet would pad.
func (g generator) compressedFrame(s scene) []byte {
	b, last := []byte{0xf1}, s.innermost()
	final := last.final()
	srcRef, dstRef := linkLocal(s.from).Addr, linkLocal(s.to).Addr
	for i, h := range s.Headers {
		route, isTunnel := slices.Concat([]netip.Addr{h.Dst}, h.Ahead), i < len(s.Headers)-1
		n := len(route)
		if isTunnel {
			srcRef, dstRef = h.Src, route[n-1]
		}
		switch goesDown := h.RPI != nil && h.RPI.Flags&down != 0; {
		case !isTunnel && (n == 1 || route[n-2] != final && g.oneIn(2)):
			route = route[:n-1]
		case isTunnel && n == 1 && h.RPI != nil && !goesDown && h.Dst == A.Addr && !g.oneIn(4):
			route = nil
		case isTunnel && n == 1 && goesDown && h.Dst == final && s.config.Storing && !g.oneIn(4):
			route, dstRef = nil, netip.Addr{}
		}
		b = g.appendRoute(b, h.Src, route)
		if h.RPI != nil {
			b = g.appendRPI(b, *h.RPI)
		}
		if isTunnel {
			size := pick(g, 16-sharedBytes(h.Src, A.Addr), 16)
			b = append(append(b, 0xa1+byte(size), 6, h.HopLimit), h.Src.AsSlice()[16-size:]...)
		}
	}
	last.Dst = final
	return s.frame(0xa0ed, g.appendIPHC(b, last, srcRef, dstRef, layer{proto: s.Proto, data: s.Message}))
}

func (g generator) appendRoute(b []byte, reference netip.Addr, route []netip.Addr) []byte {
	headerAt := -1
	for _, hop := range route {
		var srhType byte
		for 1<<srhType < 16-sharedBytes(hop, reference) || srhType < 4 && g.oneIn(4) {
			srhType++
		}
		if headerAt >= 0 && b[headerAt+1] == srhType && !g.oneIn(4) {
			b[headerAt]++
		} else {
			headerAt, b = len(b), append(b, 0x80, srhType)
		}
		b, reference = append(b, hop.AsSlice()[16-1<<srhType:]...), hop
	}
	return b
}

func (g generator) appendRPI(b []byte, rpi rplInfo) []byte {
	h := []byte{0x80 | rpi.Flags>>3, 5, rpi.Instance, byte(rpi.Rank >> 8), byte(rpi.Rank)}
	if h[4] == 0 && !g.oneIn(4) {
		h[0], h = h[0]|1, h[:4]
	}
	if h[2] == 0 && !g.oneIn(4) {
		h[0] |= 2
		h = slices.Delete(h, 2, 3)
	}
	return append(b, h...)
}

func (g generator) appendIPHC(b []byte, h header, srcRef, dstRef netip.Addr, message layer) []byte {
	at, class := len(b), h.Class>>2|h.Class<<6
	b = append(b, 0x60, 0)
	switch {
	case g.oneIn(4) || h.Label != 0 && h.Class > 3:
		b = binary.BigEndian.AppendUint32(b, uint32(class)<<24|h.Label)
	case h.Label != 0:
		b[at] |= 1 << 3
		b = append(b, class|byte(h.Label>>16), byte(h.Label>>8), byte(h.Label))
	case class != 0:
		b[at] |= 2 << 3
		b = append(b, class)
	default:
		b[at] |= 3 << 3
	}
	if message.proto == 17 && !g.oneIn(4) {
		b[at] |= 4
		message.data = nhc(message)
	} else {
		b = append(b, message.proto)
	}
	if code := bytes.IndexByte([]byte{1, 64, 255}, h.HopLimit); code >= 0 && !g.oneIn(4) {
		b[at] |= byte(code + 1)
	} else {
		b = append(b, h.HopLimit)
	}
	for _, pair := range [][2]netip.Addr{{h.Src, srcRef}, {h.Dst, dstRef}} {
		mode, addr := byte(0), pair[0].AsSlice()
		switch {
		case !rig.Prefix.Contains(pair[0]) || g.oneIn(4):
		case pair[1].IsValid() && bytes.Equal(addr[8:], pair[1].AsSlice()[8:]):
			mode, addr = 7, nil
		case pair[0] == shortAddr.Addr:
			mode, addr = 6, addr[14:]
		default:
			mode, addr = 5, addr[8:]
		}
		b[at+1] = b[at+1]<<4 | mode
		b = append(b, addr...)
	}
	return append(b, message.data...)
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
