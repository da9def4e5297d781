package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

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

// figure3 builds the reference topology of RFC 9008.
func figure3(m *mesh) map[rune]*node {
	n := map[rune]*node{}
	n['N'], n['A'] = m.border()
	for _, pair := range []string{"AB", "AC", "BD", "BE"} {
		n[rune(pair[1])] = m.below(pair[1:], testbed.Router, n[rune(pair[0])])
	}
	n['F'] = m.below("F", testbed.Leaf, n['D'])
	n['G'], n['H'] = m.add("G", testbed.Host), m.add("H", testbed.Leaf)
	n['I'], n['J'] = m.add("I", testbed.Leaf), m.add("J", testbed.Host)
	m.connect(n['E'].Port("leaves"), n['G'].Port("eth0"), n['H'].Port("eth0"))
	m.connect(n['C'].Port("leaves"), n['I'].Port("eth0"), n['J'].Port("eth0"))
	return n
}

func TestAll24FlowsBetweenRealSockets(t *testing.T) {
	for mop, mode := range map[int]string{1: "non-storing", 2: "storing"} {
		t.Run(mode, func(t *testing.T) {
			m := newMesh(t)
			nodes := figure3(m)
			nodes['A'].Instance = fmt.Sprint("mop = ", mop)
			m.start()
			for _, n := range nodes {
				m.reach(nodes['N'], n.Addr)
			}
			for _, compress := range []bool{false, true} {
				must(t, m.SetCompression(m.ctx, nodes['A'], compress))
				for _, c := range useCases {
					var path []*node
					for _, letter := range map[int]string{1: c.nonStoring, 2: c.storing}[mop] {
						path = append(path, nodes[letter])
					}
					t.Run(fmt.Sprintf("compression %v/%s", compress, c.name), func(t *testing.T) {
						checkFlow(&mesh{m.Net, t, m.ctx}, path)
					})
				}
			}
		})
	}
}

// checkFlow sends along a path, and checks that XDP forwarded at every transit.
func checkFlow(m *mesh, path []*node) {
	const packets = 40
	from, to, transit := path[0], path[len(path)-1], path[1:len(path)-1]
	flow := m.flow(from, to)
	must(m.t, flow.Stream(m.ctx, 1, 1232)) // 1280 bytes always pass
	must(m.t, flow.Stream(m.ctx, 1, 1))
	grown := m.counted(func() { must(m.t, flow.Stream(m.ctx, packets, 100)) }, transit...)
	for i, n := range transit {
		visits := len(slices.DeleteFunc(slices.Clone(transit), func(other *node) bool { return other != n }))
		// Signalling may add a few frames to either engine.
		if grown[i][testbed.ForwardedByXDP] < uint64(visits*packets) || grown[i][testbed.ForwardedByGo] > packets/4 {
			m.t.Errorf("%s should have forwarded %d in XDP, and counted %v", n.Name(), visits*packets, grown[i])
		}
	}
}

// chain builds outside, root, three routers and a host, with an MTU of 1500.
func chain(m *mesh) []*node {
	outside, root := m.border()
	nodes := []*node{outside, root}
	for _, name := range []string{"r1", "r2", "r3"} {
		nodes = append(nodes, m.below(name, testbed.Router, nodes[len(nodes)-1]))
	}
	return append(nodes, m.below("host", testbed.Host, nodes[len(nodes)-1]))
}

func TestDeepLeaf(t *testing.T) {
	m := newMesh(t)
	nodes := chain(m)
	outside, root, host := nodes[0], nodes[1], nodes[5]
	m.start()
	for _, compress := range []bool{false, true} {
		must(t, m.SetCompression(m.ctx, root, compress))
		t.Run(fmt.Sprint("traceroute, compression ", compress), func(t *testing.T) {
			m := &mesh{m.Net, t, m.ctx}
			out := m.run(outside, "traceroute", "-6", "-n", "-q1", "-N1", "-m6", host.Addr.String())
			var hops, want []string
			for _, match := range regexp.MustCompile(`(?m)^ *\d+ +(\S+)`).FindAllStringSubmatch(out, -1) {
				hops = append(hops, match[1])
			}
			for _, n := range nodes[1:] {
				want = append(want, n.Addr.String())
			}
			if !slices.Equal(hops, want) {
				t.Errorf("the hops should be %v:\n%s", want, out)
			}
		})
		t.Run(fmt.Sprint("TCP finds the path MTU, compression ", compress), func(t *testing.T) {
			m := &mesh{m.Net, t, m.ctx}
			for _, n := range []*node{outside, host} {
				must(t, n.Sysctl("net/ipv6/route/flush", "1"))
			}
			must(t, testbed.Transfer(m.ctx, outside, host, 256<<10))
		})
	}
	t.Run("unknown address", func(t *testing.T) {
		m := &mesh{m.Net, t, m.ctx}
		out := m.run(outside, "traceroute", "-6", "-n", "-q1", "-N1", "-f9", "-m9", "2001:db8:1::dead")
		if !regexp.MustCompile(`2001:db8:1::1 .* ![NH]`).MatchString(out) {
			t.Errorf("the root should answer that it is unreachable:\n%s", out)
		}
	})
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
	for inXDP := false; !inXDP; {
		grown := m.counted(func() { must(t, testbed.Ping(m.ctx, leaf, far.Addr(), 10, 56)) }, root)
		inXDP = grown[0][testbed.ForwardedByXDP] >= 20
	}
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
	for strings.Contains(m.run(root, "ip", "-6", "route"), "2001:db8:7::") {
	}
}
