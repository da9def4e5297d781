package fastpath_test

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	service       = address("2001:db8:1::5e")
	servicePrefix = netip.MustParsePrefix("2001:db8:5e::/48")
	inPrefix      = address("2001:db8:5e::9")
)

// flowOf returns a packet of the flow with a source port. No router reads its checksum.
func flowOf(src, dst station, port, size int) packet {
	l := udpOf(src, dst, size)
	binary.BigEndian.PutUint16(l.data, uint16(1024+port))
	return ipv6(src, dst, 64, l)
}

// receiver returns the one station that a packet reached, and fails if a router between
// its ends needed Go for it although XDP was there.
func receiver(t *testing.T, steps []rig.Step, hasXDP bool) (at station) {
	t.Helper()
	for _, s := range hosts {
		if n := len(arrivals(steps, s)); n > 1 || n == 1 && at != nil {
			t.Fatalf("a packet from %v reached %v, and %v %d times", steps[0].Station, at, s, n)
		} else if n == 1 {
			at = s
		}
	}
	if at == nil {
		last := steps[len(steps)-1]
		t.Fatalf("a packet from %v ended at %v as %v", steps[0].Station, last.Station, last.Reason)
	}
	for _, step := range steps[1:] {
		if hasXDP && step.Station != at && !step.InXDP {
			t.Errorf("from %v to %v, XDP at %v handed over %x", steps[0].Station, at, step.Station, step.In)
		}
	}
	return at
}

func TestEachFlowReachesOneAnycastMember(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		for _, f := range allForms {
			for _, f.Storing = range []bool{false, true} {
				mesh := rig.Figure3.NewMesh(t, f.Config, engine)
				mesh.Join(only(service), G, E, F)
				mesh.Join(servicePrefix, H, D)
				for _, src := range []station{X, A, I, J} {
					for dst, members := range map[station]int{service: 3, inPrefix: 2} {
						reached := map[station]bool{}
						for port := 0; port < 100 && len(reached) < members; port++ {
							at := receiver(t, mesh.Send(src, flowOf(src, dst, port, 10)), hasXDP)
							if again := receiver(t, mesh.Send(src, flowOf(src, dst, port, 900).with(ect0, 7)), hasXDP); again != at {
								t.Errorf("%+v: a flow from %v went to %v, then to %v", f, src, at, again)
							}
							reached[at] = true
						}
						if len(reached) != members {
							t.Errorf("%+v: the flows from %v to %v reached only %v", f, src, dst, reached)
						}
					}
				}
			}
		}
	})
}

func TestAnycastSpreadsEvenlyAndMovesOnlyTheDepartedsFlows(t *testing.T) {
	const flows = 3000
	for _, c := range []rig.Config{{}, {Compress: true}} {
		mesh := rig.Figure3.NewMesh(t, c, rig.Go)
		mesh.Join(only(service), G, J)
		must(t, mesh.Node(A).Tables.Writer().Join(c.Instance, only(service), tables.Member{ToHost: true}))
		before, shares := make([]station, flows), map[station]int{}
		for port := range before {
			before[port] = receiver(t, mesh.Send(X, flowOf(X, service, port, 10)), false)
			shares[before[port]]++
		}
		for _, member := range []station{A, G, J} {
			if share := shares[member]; share < flows/3*88/100 || share > flows/3*112/100 {
				t.Errorf("%v got %d of %d flows", member, share, flows)
			}
		}
		mesh.Node(A).Tables.Writer().Leave(c.Instance, only(service), tables.Member{ToHost: true})
		for port, was := range before {
			if now := receiver(t, mesh.Send(X, flowOf(X, service, port, 10)), false); now == A || was != A && now != was {
				t.Fatalf("A left, and a flow went from %v to %v", was, now)
			}
		}
	}
}

// A RPL node tunnels a packet of 1280 bytes to the root, past routers that have members.
func TestAnycastFlowStaysWhateverItsSize(t *testing.T) {
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh := rig.Figure3.NewMesh(t, c, engine)
		mesh.Join(only(service), G, J)
		for port := range 20 {
			small, large := mesh.Send(F, flowOf(F, service, port, 10)), mesh.Send(F, flowOf(F, service, port, 1280-48))
			if a, b := receiver(t, small, false), receiver(t, large, false); a != b {
				t.Fatalf("one flow reached %v and %v", a, b)
			}
		}
	})
}

// Their answers come from the anycast address.
func TestAnycastMembersMaySendFromIt(t *testing.T) {
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh := rig.Figure3.NewMesh(t, c, engine)
		mesh.Join(only(service), G, F, A)
		mesh.Join(servicePrefix, D)
		for from, src := range map[station]station{G: service, F: service, A: service, D: inPrefix} {
			if got := arrival(t, mesh.Send(from, datagram(src, X, 64)), X); got.Headers[0].Src != src.Addr {
				t.Errorf("from %v came %+v", from, got)
			}
		}
		if got := mesh.Send(J, datagram(service, X, 64))[1].Reason; got != tables.ReasonUnregistered {
			t.Errorf("from J, which is no member, it ended as %v", got)
		}
	})
}

func TestRootsOwnAnycastInline(t *testing.T) {
	for _, f := range bothForms {
		for _, member := range []station{G, F} {
			f.InlineToLeaves = true
			mesh := rig.Figure3.NewMesh(t, f.Config, rig.Go)
			mesh.Join(only(service), member)
			if at := receiver(t, mesh.Send(A, datagram(A, service, 64)), false); at != member {
				t.Errorf("%s: it reached %v, not %v", f.name, at, member)
			}
		}
	}
}
