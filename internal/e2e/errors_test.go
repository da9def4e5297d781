package e2e

import (
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
)

const (
	udpOverhead         = 48 // the IPv6 and UDP headers
	largestSafeDatagram = wire.MinMTU - udpOverhead
)

// chain builds outside, root, three routers and a host. mtus are those of the
// links between the root and the last router.
func chain(m *mesh, mtus [3]int) []*node {
	outside, root := m.border()
	nodes := []*node{outside, root}
	for i, name := range []string{"r1", "r2", "r3"} {
		router := m.add(name, testbed.Router)
		down, up := nodes[len(nodes)-1].Port("down"), router.Port("up")
		down.MTU, up.MTU = mtus[i], mtus[i]
		must(m.t, testbed.Cable(down, up))
		nodes = append(nodes, router)
	}
	return append(nodes, m.below("host", testbed.Host, nodes[len(nodes)-1]))
}

func TestTraceroute(t *testing.T) {
	m := newMesh(t)
	nodes := chain(m, [3]int{1500, 1500, 1500})
	outside, root, host := nodes[0], nodes[1], nodes[5]
	must(t, host.Sysctl("net/ipv6/icmp/ratelimit", "0"))
	m.start()
	var want []string
	for _, n := range nodes[1:] {
		want = append(want, n.Addr.String())
	}
	m.inEveryForm(root, func(m *mesh, _ string, _ bool) {
		// traceroute takes only answers that quote its own probe.
		out := m.run(outside, "traceroute", "-6", "-n", "-q1", "-N1", "-w5", "-m6", host.Addr.String())
		var hops []string
		for _, match := range regexp.MustCompile(`(?m)^ *\d+ +(\S+)`).FindAllStringSubmatch(out, -1) {
			hops = append(hops, match[1])
		}
		if !slices.Equal(hops, want) {
			m.t.Errorf("the hops should be %v:\n%s", want, out)
		}
		out = m.run(outside, "traceroute", "-6", "-n", "-q1", "-N1", "-w5", "-f9", "-m9", "2001:db8:1::dead")
		if !regexp.MustCompile(`2001:db8:1::1 .* ![NH]`).MatchString(out) {
			m.t.Errorf("the root should answer that an unknown address is unreachable:\n%s", out)
		}
	})
}

func Test1280BytesAlwaysPass(t *testing.T) {
	t.Parallel()
	for name, mtus := range map[string][3]int{"narrow links": {1280, 1280, 1280}, "one narrow link": {1500, 1280, 1500}} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t)
			nodes := chain(m, mtus)
			outside, root, host := nodes[0], nodes[1], nodes[5]
			m.start()
			m.inEveryForm(root, func(m *mesh, _ string, _ bool) {
				// A tunnel's entry learns of a narrow link inside from a lost packet.
				m.reachWith(outside, host.Addr, largestSafeDatagram)
				flow := m.flow(outside, host)
				must(m.t, flow.Stream(m.ctx, 10, largestSafeDatagram))
				must(m.t, flow.Reverse().Stream(m.ctx, 10, largestSafeDatagram))
			})
		})
	}
}

func TestPacketTooBigIsOneThatLinuxCanUse(t *testing.T) {
	t.Parallel()
	for name, mtus := range map[string][3]int{"at the tunnel's entry": {1500, 1500, 1500}, "inside the tunnel": {1500, 1420, 1500}} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t)
			nodes := chain(m, mtus)
			outside, root, host := nodes[0], nodes[1], nodes[5]
			m.start()
			m.inEveryForm(root, func(m *mesh, _ string, _ bool) {
				for _, n := range []*node{outside, host} {
					m.run(n, "ip", "-6", "route", "flush", "cache")
				}
				must(m.t, testbed.Transfer(m.ctx, outside, host, 64<<10))
				for from, to := range map[*node]*node{outside: host, host: outside} {
					mtu := 1500 // Compression can make room for the tunnel.
					if learned := regexp.MustCompile(`mtu (\d+)`).FindStringSubmatch(m.run(from, "ip", "-6", "route", "get", to.Addr.String())); learned != nil {
						mtu, _ = strconv.Atoi(learned[1])
					}
					if narrowest := slices.Min(mtus[:]); mtu < narrowest-100 || mtu > narrowest {
						m.t.Errorf("%s has learned an MTU of %d for a link of %d", from.Name(), mtu, narrowest)
					}
					must(m.t, m.flow(from, to).Stream(m.ctx, 1, mtu-udpOverhead))
				}
			})
		})
	}
}

// flood sends frames in turn until stop is called, or a bound is reached.
func (m *mesh) flood(tap *lab.Tap, frames ...[]byte) (stop func() (stillRunning bool)) {
	const bound = 20_000_000
	stopped, result := make(chan struct{}), make(chan bool, 1)
	go func() {
		for i := 0; i < bound && m.ctx.Err() == nil; i++ {
			select {
			case <-stopped:
				result <- true
				return
			default:
				_ = tap.Send(frames[i%len(frames)]) // A full link refuses some.
			}
		}
		result <- false
	}()
	return func() bool { close(stopped); return <-result }
}

func TestFloodOfOddPacketsStarvesNoRegistration(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	router := m.add("router", testbed.Router)
	down, up := root.Port("mesh"), router.Port("mesh")
	link := m.connect(down, up)
	host := m.below("host", testbed.Host, router)
	m.start()

	// Each needs the root's Go loop, and arrives by the queue that EDARs and DAOs use.
	odd := func(dst netip.Addr, hopLimit, rpiFlags byte) []byte {
		return slices.Concat([]byte(down.MAC), up.MAC, plainIPv6,
			[]byte{0x60, 0, 0, 0, 0, 16, 0, hopLimit}, router.Addr.AsSlice(), dst.AsSlice(),
			[]byte{17, 0, 0x23, 4, rpiFlags, 0, 0, 4}, []byte{0, 9, 0, 9, 0, 8, 0xff, 0xff})
	}
	const downWithRankError = 0xc0
	stop := m.flood(m.tap(link),
		odd(outside.Addr, 1, 0), odd(netip.MustParseAddr("2001:db8:1::dead"), 64, 0), odd(host.Addr, 64, downWithRankError))
	await(m, root, "flooded", control.TopicCounters, func(all []control.Counter) bool {
		return slices.ContainsFunc(all, func(c control.Counter) bool { return c.Name == "handed_over" && c.Count > 20_000 })
	})
	addr := netip.MustParseAddr("2001:db8:1::100")
	for range 5 {
		addr = addr.Next()
		must(t, host.AddAddress("to-router", netip.PrefixFrom(addr, 128)))
		m.awaitRoute(root, addr, router)
	}
	if !stop() {
		t.Error("the registrations came only after the flood")
	}
	counts, err := root.Counts(m.ctx)
	must(t, err)
	if counts["afxdp/hop_limit"] == 0 || counts["afxdp/no_route"] == 0 || counts["lost/routing_queue_full"] > 0 {
		t.Errorf("the root counted %v", counts)
	}
	m.reach(outside, addr)
}
