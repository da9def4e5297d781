package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"rplfwd/internal/lab"

	"rplfwd/internal/testbed"
)

// useCases lists those of RFC 9008 §7 and §8, each with the nodes that it
// crosses in Figure 3. N is the Internet.
var useCases = []struct{ name, storing, nonStoring string }{
	{"RAL to root", "FDBA", "FDBA"},
	{"root to RAL", "ABDF", "ABDF"},
	{"root to RUL", "ABEG", "ABEG"},
	{"RUL to root", "GEBA", "GEBA"},
	{"RAL to Internet", "FDBAN", "FDBAN"},
	{"Internet to RAL", "NABDF", "NABDF"},
	{"RUL to Internet", "GEBAN", "GEBAN"},
	{"Internet to RUL", "NABEG", "NABEG"},
	{"RAL to RAL", "FDBEH", "FDBABEH"},
	{"RAL to RUL", "FDBABEG", "FDBABEG"},
	{"RUL to RAL", "GEBABDF", "GEBABDF"},
	{"RUL to RUL", "GEBACJ", "GEBACJ"},
}

// figure3 builds the reference topology of RFC 9008. Every flow crosses one of
// the tapped links, which are those below B.
func figure3(m *mesh) (n map[rune]*node, taps []*lab.Tap) {
	n = map[rune]*node{}
	n['N'], n['A'] = m.border()
	n['B'], n['C'] = m.below("B", testbed.Router, n['A']), m.below("C", testbed.Router, n['A'])
	for _, letter := range "DE" {
		n[letter] = m.add(string(letter), testbed.Router)
		taps = append(taps, m.tap(m.connect(n['B'].Port("to-"+string(letter)), n[letter].Port("to-B"))))
	}
	n['F'] = m.below("F", testbed.Leaf, n['D'])
	n['G'], n['H'] = m.add("G", testbed.Host), m.add("H", testbed.Leaf)
	n['I'], n['J'] = m.add("I", testbed.Leaf), m.add("J", testbed.Host)
	m.connect(n['E'].Port("leaves"), n['G'].Port("eth0"), n['H'].Port("eth0"))
	m.connect(n['C'].Port("leaves"), n['I'].Port("eth0"), n['J'].Port("eth0"))
	return n, taps
}

func TestAll24FlowsBetweenRealSockets(t *testing.T) {
	t.Parallel()
	for _, mode := range []struct {
		name, leaves string
		mop          int
	}{
		{"non-storing", "", 1},
		{"storing", "", 2},
		{"non-storing, RALs tunnel", "[forwarding]\ntunnel_to_root = true", 1},
	} {
		t.Run(mode.name, func(t *testing.T) {
			m := newMesh(t)
			nodes, taps := figure3(m)
			nodes['A'].Instance = fmt.Sprint("mop = ", mode.mop)
			nodes['F'].Tables, nodes['H'].Tables = mode.leaves, mode.leaves
			m.start()
			for _, n := range nodes {
				m.reach(nodes['N'], n.Addr)
			}
			m.inEveryForm(nodes['A'], func(m *mesh, engine string, compress bool) {
				for _, c := range useCases {
					var path []*node
					for _, letter := range map[int]string{1: c.nonStoring, 2: c.storing}[mode.mop] {
						path = append(path, nodes[letter])
					}
					m.subtest(c.name, func(m *mesh) { checkFlow(m, path, taps, engine, compress) })
				}
			})
		})
	}
}

// checkFlow sends along a path, and checks the form of the packets and the engine
// that forwards them at every node but the two ends.
func checkFlow(m *mesh, path []*node, taps []*lab.Tap, engine string, compress bool) {
	flow := m.flow(path[0], path[len(path)-1])
	must(m.t, flow.Stream(m.ctx, 1, largestSafeDatagram))
	must(m.t, flow.Stream(m.ctx, 1, 1))
	for _, frame := range m.carriers(flow, taps...) {
		if !framedAs(frame, map[bool][]byte{false: plainIPv6, true: loRH}[compress]) {
			m.t.Errorf("a frame has the wrong form: %x", frame)
		}
	}
	m.forwardedBy(engine+"/forwarded", flow, path[1:len(path)-1]...)
}

func TestRootFollowsLinuxRoutes(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	leaf := m.below("leaf", testbed.Leaf, root)
	m.start()
	far := netip.MustParsePrefix("2001:db8:aaaa::1/128")
	must(t, outside.AddAddress("lo", far))
	must(t, root.AddRoute("uplink", netip.MustParsePrefix("::/0"), outside.Addr))
	m.reach(leaf, far.Addr())
	// Once Linux has resolved the gateway, XDP needs it no more.
	distant := *outside
	distant.Addr = far.Addr()
	m.forwardedBy(testbed.ForwardedByXDP, m.flow(leaf, &distant), root)
	must(t, testbed.Ping(m.ctx, leaf, testbed.Gateway, 1, 56))
	must(t, testbed.Ping(m.ctx, outside, testbed.Gateway, 1, 56))
}

func TestExternalPrefixBehindARouter(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	router := m.below("router", testbed.Router, root)
	router.Instance = `external = ["2001:db8:7::/48"]`
	behind := netip.MustParsePrefix("2001:db8:7::9/128")
	must(t, router.AddAddress("lo", behind))
	m.start()
	m.reach(outside, behind.Addr())
	m.reach(root, behind.Addr())
	m.stop(router)
	m.awaitRoute(root, behind.Addr(), nil)
	m.awaitLinuxRoute(root, "2001:db8:7::", false)
}
