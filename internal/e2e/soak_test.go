package e2e

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
)

var (
	soakRounds = flag.Int("soak-rounds", 2, "the most rounds of TestSoak")
	soakTime   = flag.Duration("soak-time", time.Minute, "after which TestSoak begins no further round")
)

const (
	burstsPerRound = 20
	burstLen       = 32

	// Memory is judged only in a run of this many rounds. Its first half is for the
	// tables to fill and the heap to find its size.
	roundsToJudge = 40
	memorySlack   = 2 << 10 // KiB
)

// A soak is a line of outside, root, router and host, whose traffic must not suffer from
// the other nodes: a visitor and a leaf that come and go, and a source of noise.
type soak struct {
	*mesh
	outside, root, router, host, visitor, leaf *node

	random   *rand.Rand
	samples  [][]byte // good frames, to damage
	toRoot   noisyLink
	toRouter noisyLink
	claimed  uint32
}

type noisyLink struct {
	*lab.Tap
	from, to *testbed.Port
}

func TestSoak(t *testing.T) {
	s := newSoak(t)
	flow, watched := s.flow(s.outside, s.host), []*node{s.root, s.router}
	memory := map[*node][]int{}
	rounds, datagrams, began := 0, 0, time.Now()
	for ; rounds < *soakRounds && (rounds < 2 || time.Since(began) < *soakTime); rounds++ {
		n, err := flow.Numbered(s.ctx, func() { s.round(rounds) })
		must(t, err)
		datagrams += n
		for _, n := range watched {
			memory[n] = append(memory[n], anonymousMemory(t, n.Process.PID()))
		}
	}
	each := rounds * burstsPerRound * burstLen
	t.Logf("%d rounds in %v: %d good datagrams and none lost, %d damaged frames, %d registrations",
		rounds, time.Since(began).Round(time.Second), datagrams, 2*each, 2*each)

	for _, n := range watched {
		early, late := slices.Max(memory[n][:(rounds+1)/2]), slices.Max(memory[n][rounds/2:])
		counts, err := n.Counts(s.ctx)
		must(t, err)
		t.Logf("%s: at most %d KiB in the first half and %d in the second; %d frame buffers lost", n.Name(), early, late, counts["lost/frame_buffers"])
		if rounds >= roundsToJudge && late > early+memorySlack {
			t.Errorf("the memory of %s grows: %v", n.Name(), memory[n])
		}
		if counts["lost/frame_buffers"] > 0 || counts["afxdp/malformed"]+counts["afxdp/truncated"] == 0 {
			t.Errorf("%s has lost frame buffers, or seen no damage: %v", n.Name(), counts)
		}
	}
	await(s.mesh, s.router, "full of registrations", control.TopicCounters, func(all []control.Counter) bool {
		return slices.ContainsFunc(all, func(c control.Counter) bool {
			return c.Source == "sent" && c.Detail == nd.StatusNeighborCacheFull.String()
		})
	})
}

func newSoak(t *testing.T) *soak {
	s := &soak{mesh: newMesh(t), random: rand.New(rand.NewPCG(1, 1))}
	ctx, cancel := context.WithTimeout(t.Context(), *soakTime+patience)
	t.Cleanup(cancel)
	s.ctx = ctx
	s.outside, s.root = s.border()
	s.router = s.add("router", testbed.Router)
	s.router.Tables = "[limits]\nregistrations = 256"
	trunk := s.connect(s.root.Port("to-router"), s.router.Port("to-root"))
	s.host = s.below("host", testbed.Host, s.router)
	s.visitor, s.leaf = s.below("visitor", testbed.Host, s.root), s.below("leaf", testbed.Leaf, s.root)
	noise := s.add("noise", testbed.Outside)
	noise.Addr = netip.Addr{} // so that its Linux is given no address
	s.toRoot, s.toRouter = s.cableNoise(noise, s.root), s.cableNoise(noise, s.router)
	s.start()
	s.reach(s.outside, s.host.Addr)

	tap, flow := s.tap(trunk), s.flow(s.outside, s.host)
	for _, compress := range []bool{true, false} {
		must(t, s.SetCompression(s.ctx, s.root, compress))
		s.samples = slices.Concat(s.samples, s.carriers(flow, tap), s.carriers(flow.Reverse(), tap))
	}
	must(t, tap.Close())
	return s
}

func (s *soak) cableNoise(noise, n *node) noisyLink {
	from, to := noise.Port("to-"+n.Name()), n.Port("to-noise")
	must(s.t, testbed.Cable(from, to))
	tap, err := noise.Tap(from.Name)
	must(s.t, err)
	return noisyLink{tap, from, to}
}

// round changes the engine and the form, has nodes come and go, and makes noise meanwhile.
func (s *soak) round(i int) {
	must(s.t, s.SetEngine(s.ctx, []string{"afxdp", "xdp"}[i%2]))
	must(s.t, s.SetCompression(s.ctx, s.root, i/2%2 == 1))
	addr := netip.MustParsePrefix(fmt.Sprintf("2001:db8:1::c:%x/128", i%0x10000))
	must(s.t, s.visitor.AddAddress(s.visitor.Ports[0].Name, addr))
	restartsLeaf := i%8 == 0
	if restartsLeaf {
		s.stop(s.leaf)
	}
	for range burstsPerRound {
		for range burstLen {
			s.sendDamaged(s.toRoot)
			s.sendDamaged(s.toRouter)
			s.register(s.toRouter)
		}
		// This paces the noise to what the nodes get through, however busy the machine is.
		must(s.t, testbed.Ping(s.ctx, s.outside, s.router.Addr, 1, 1200))
	}
	s.awaitRegistration(s.root, "binding", addr.Addr(), true)
	must(s.t, testbed.Transfer(s.ctx, s.outside, s.host, 50_000))
	must(s.t, s.visitor.DeleteAddress(s.visitor.Ports[0].Name, addr))
	s.awaitRegistration(s.root, "binding", addr.Addr(), false)
	if restartsLeaf {
		s.start()
	}
}

func (s *soak) sendDamaged(l noisyLink) {
	const addresses, headers = 2 * wire.MACLen, 100
	frame := slices.Concat(l.to.MAC, l.from.MAC, s.samples[s.random.IntN(len(s.samples))][addresses:])
	for range 1 + s.random.IntN(4) {
		frame[wire.EthernetLen+s.random.IntN(min(headers, len(frame)-wire.EthernetLen))] = byte(s.random.Uint32())
	}
	if s.random.IntN(4) == 0 {
		frame = frame[:wire.EthernetLen+1+s.random.IntN(len(frame)-wire.EthernetLen)]
	}
	must(s.t, l.Send(frame))
}

// register has a host that was never seen before claim two addresses for a minute.
func (s *soak) register(l noisyLink) {
	s.claimed++
	n := s.claimed
	mac := [6]byte{6, 0, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
	own := wire.LinkAddrFrom6(mac)
	router, _ := wire.LinkAddrFromSlice(l.to.MAC)
	for _, target := range []netip.Addr{wire.LinkLocal(own), wire.WithIID(testbed.MeshPrefix, own)} {
		ns := nd.NS{Target: target, SourceLinkAddr: own, EARO: &nd.EARO{Route: true, HasTID: true, TID: 240, Lifetime: 1, ROVR: nd.ROVRFrom8(own.Padded())}}
		must(s.t, l.Send(slices.Concat(l.to.MAC, mac[:], plainIPv6, wire.ICMPPacket(wire.LinkLocal(own), wire.LinkLocal(router), 255, ns.Append(nil)))))
	}
}

// anonymousMemory returns a process's resident heap, stacks and frame buffers, in KiB.
func anonymousMemory(t *testing.T, pid int) (kib int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(t, err)
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &kib)
	must(t, err)
	return kib
}
