package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/slowpath"
)

// The addresses of every simulated network. The first two are instance 0's.
var (
	meshPrefix    = netip.MustParsePrefix("2001:db8:1::/64")
	rootAddr      = netip.MustParseAddr("2001:db8:1::1")
	outsideAddr   = netip.MustParseAddr("2001:db8:ffff::1")
	registrarAddr = netip.MustParseAddr("2001:db8:ffff::2")
)

// A network is the state of one run.
type network struct {
	Scenario
	clock
	medium  medium
	probes  probes
	record  record
	traffic *rand.Rand

	instances []slowpath.Instance
	targets   []netip.Prefix    // the groups, then the anycast targets
	flows     map[flow]*station // the anycast member that each last reached
	root      *station
	registrar *station   // nil unless it is separate
	stations  []*station // the mesh: the root, routers, leaves, hosts
	routers   []*station // the start of stations
	byMAC     map[wire.MAC]*station
}

func newNetwork(s Scenario, options Options) *network {
	n := &network{Scenario: s, byMAC: map[wire.MAC]*station{}, traffic: stream(s.Seed, streamTraffic)}
	n.instances = newInstances(s)
	n.medium.init(s)
	n.record.init(options)

	r := stream(s.Seed, streamLayout)
	for i, p := range layOut(s.Shape, s.Routers, r) {
		role := slowpath.RoleRouter
		if i == 0 {
			role = slowpath.RoleRoot
		}
		n.add(role, p)
		n.routers = n.stations[: i+1 : i+1]
	}
	n.root = n.stations[0]
	for range s.Leaves {
		n.add(slowpath.RoleLeaf, n.leafPlace(r))
	}
	for range s.Hosts {
		n.add(slowpath.RoleHost, n.leafPlace(r))
	}
	if s.SeparateRegistrar {
		n.registrar = n.newStation(slowpath.RoleRegistrar)
	}

	for i, host := range n.stations[len(n.stations)-2*s.Rivals:] {
		host.claim = netip.MustParseAddr(fmt.Sprintf("2001:db8:1::c:%x", i/2))
	}
	for i, router := range n.routers[len(n.routers)-s.Prefixes:] {
		router.external = netip.MustParsePrefix(fmt.Sprintf("2001:db8:e:%x::/64", i))
	}
	n.targets, n.flows = n.newTargets(), map[flow]*station{}
	n.chooseListeners(stream(s.Seed, streamListeners))
	return n
}

func (n *network) add(role slowpath.Role, p point) {
	s := n.newStation(role)
	n.stations = append(n.stations, s)
	n.byMAC[s.mac] = s
	n.place(s, p)
}

// leafPlace returns a random place in range of a router.
func (n *network) leafPlace(r *rand.Rand) point { return pick(r, n.routers...).at.near(r, radioRange) }

// everyone returns the mesh's stations and the registrar.
func (n *network) everyone() []*station {
	if n.registrar == nil {
		return n.stations
	}
	return append(n.stations[:len(n.stations):len(n.stations)], n.registrar)
}

// stationAt returns the mesh's station with that link address, or nil.
func (n *network) stationAt(a wire.LinkAddr) *station {
	padded := a.Padded()
	return n.byMAC[wire.ReadMAC(padded[:])]
}
