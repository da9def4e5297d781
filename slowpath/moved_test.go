package slowpath_test

import (
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// twoRoots returns DODAGs that share a prefix and a registrar. Each has two routers in a row.
func twoRoots(r *rig) (registrar *station, roots, upper, lower [2]*station) {
	for i := range roots {
		roots[i] = r.root()
		roots[i].addr = address(0x100 + i)
		roots[i].instance().Address, roots[i].cfg.Registrar = roots[i].addr, registrarAddr
		upper[i] = r.router("upper", roots[i])
		lower[i] = r.router("lower", upper[i])
	}
	return r.add("registrar", slowpath.RoleRegistrar), roots, upper, lower
}

// move takes a station to another's link, without a word to the first.
func (s *station) move(from, to *station) {
	s.SetPortUp(meshPort, false)
	s.cut(from)
	s.hear(to)
	s.SetPortUp(meshPort, true)
}

func TestMoveToAnotherDODAG(t *testing.T) {
	for name, c := range map[string]struct {
		role             slowpath.Role
		stay             time.Duration
		deadRouter, near bool
		lost             int // of the EDACs to the old root
	}{
		"a leaf that its router has reported": {role: slowpath.RoleHost},
		"a leaf that its root has reported":   {role: slowpath.RoleHost, stay: 25 * time.Minute},
		"a leaf whose router has died":        {role: slowpath.RoleHost, deadRouter: true},
		"a leaf whose move is hard to tell":   {role: slowpath.RoleHost, deadRouter: true, lost: 4},
		"a leaf of the root itself":           {role: slowpath.RoleHost, near: true},
		"a RPL-aware leaf":                    {role: slowpath.RoleLeaf},
		"a RPL-aware leaf of the root itself": {role: slowpath.RoleLeaf, near: true},
		"a router whose parent has died":      {role: slowpath.RoleRouter, deadRouter: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			_, roots, _, lower := twoRoots(r)
			old, service := lower[0], single(address(0xaaa))
			if c.near {
				old = roots[0]
			}
			mover := r.add("mover", c.role, old)
			targets := []netip.Prefix{single(mover.addr)}
			if c.role == slowpath.RoleHost {
				mover.cfg.Anycast, targets = []netip.Prefix{service}, append(targets, service)
			}
			r.start()
			r.run(c.stay)
			atOld, atNew := roots[0].watchTargets(targets...), roots[1].watchTargets(targets...)
			atOld("before", targets...)
			atNew("before")

			old.off, r.log = c.deadRouter, nil
			r.lose = func(p *packet) bool {
				if p.kind() == "EDAC" && p.dst == roots[0].addr {
					c.lost--
					return c.lost >= 0
				}
				return false
			}
			mover.move(old, lower[1])
			r.run(10 * time.Second)
			atOld("after")
			atNew("after", targets...)
			equal(r, "the old root has sent a DCO", len(roots[0].dcos()) > 0, !c.near || c.role != slowpath.RoleHost)
			if !c.deadRouter {
				equal(r, "the old binding", old.binding(mover.addr).State, "")
			}
		})
	}
}

func TestLeafLeavesOneOfTwoDODAGs(t *testing.T) {
	for left := range 2 {
		r := newRig(t)
		registrar, roots, _, lower := twoRoots(r)
		host := r.host("host", lower[0], lower[1])
		host.cfg.Routers = 2
		r.start()
		r.run(25 * time.Minute)
		for _, root := range roots {
			equal(r, "a root reaches a leaf that has refreshed at both", root.Reaches(single(host.addr)), true)
		}
		for _, dac := range registrar.edacs() {
			equal(r, "the status of an EDAC meanwhile", dac.Status, nd.StatusSuccess)
		}
		host.cut(lower[left])
		r.runUntil(time.Minute, "the root that is left is told", func() bool { return !roots[left].Reaches(single(host.addr)) })
		equal(r, "the other root reaches the leaf", roots[1-left].Reaches(single(host.addr)), true)
	}
}

// Its root would export the address, and so draw the EDACs that are for the other.
func TestLeafCannotTakeAnotherRootsAddress(t *testing.T) {
	r := newRig(t)
	registrar, roots, _, lower := twoRoots(r)
	taken := roots[0].addr
	registrar.cfg.Reserved = []netip.Prefix{single(taken)}
	leaf := r.scripted("leaf", lower[1])
	r.start()
	leaf.attach(lower[1], address(1))
	ns := leaf.ns(taken, 1)
	r.says(leaf.ask(lower[1], ns), nd.StatusDuplicateAddress, false)
	ns.EARO.Kind = nd.KindAnycast
	r.says(leaf.ask(lower[1], ns), nd.StatusInvalidRegistration, false)
	equal(r, "the leaf's root reaches the address", roots[1].Reaches(single(taken)), false)
}

func TestMovedIsTakenOnlyFromTheRegistrar(t *testing.T) {
	r := newRig(t)
	_, roots, _, lower := twoRoots(r)
	root, host := roots[0], r.host("host", lower[0])
	r.start()
	tid := root.route(host.addr).Sequence
	stays := func(what string, src netip.Addr, from tables.Link, rovr nd.ROVR, tid uint8, want bool) {
		t.Helper()
		dac := nd.DAC{Status: nd.StatusMoved, TID: tid, ROVR: rovr, Address: host.addr}
		root.Receive(slowpath.Message{Packet: wire.ICMPPacket(src, root.addr, 64, dac.Append(nil)), From: from})
		equal(r, "the route stays after "+what, root.Reaches(single(host.addr)), want)
	}
	uplink := tables.Link{Port: uplinkPort}
	stays("a stranger's", registrarAddr.Next(), uplink, host.rovr(), tid+1, true)
	stays("the other root's", roots[1].addr, uplink, host.rovr(), tid+1, true)
	stays("a router's", lower[0].addr, lower[0].link(), host.rovr(), tid+1, true)
	stays("one for another owner", registrarAddr, uplink, lower[0].rovr(), tid+1, true)
	stays("an old one", registrarAddr, uplink, host.rovr(), tid, true)
	stays("the registrar's", registrarAddr, uplink, host.rovr(), tid+1, false)
}

func TestRouterTakesItsSubtreeToAnotherDODAG(t *testing.T) {
	r := newRig(t)
	_, roots, upper, lower := twoRoots(r)
	host, stayer := r.host("host", lower[0]), r.router("stayer", roots[0])
	orphan := address(7)
	r.start()
	stayer.tell(roots[0], daoFor(rpl.Target{Prefix: single(orphan)}, rpl.Transit{External: true, Parent: address(8), PathLifetime: 30}))
	upper[0].cut(roots[0])
	upper[0].hear(upper[1])
	r.runUntil(2*time.Minute, "the host is reached by the other root", func() bool { return roots[1].Reaches(single(host.addr)) })
	r.run(2 * time.Second)
	equal(r, "the old root reaches the host", roots[0].Reaches(single(host.addr)), false)
	r.run(time.Minute)
	for _, s := range []*station{upper[0], lower[0], host} {
		equal(r, "the old root's path to "+s.name, roots[0].path(s.addr), "none")
	}
	equal(r, "a route that is broken for another reason", roots[0].path(orphan), "broken")
	equal(r, "the path to the router that has stayed", roots[0].path(stayer.addr), "stayer: stayer")
}

func TestMoveWithinADODAGIsNotForItsRoot(t *testing.T) {
	r := newRig(t)
	registrar, roots, upper, lower := twoRoots(r)
	host, leaf := r.host("host", lower[0]), r.add("leaf", slowpath.RoleLeaf, roots[0])
	r.start()
	host.move(lower[0], upper[0])
	leaf.move(roots[0], lower[0])
	r.run(10 * time.Second)
	equal(r, "the host's path", roots[0].path(host.addr), "upper: upper")
	equal(r, "the leaf's router", roots[0].route(leaf.addr).Via, lower[0].addr)
	for i, dac := range registrar.edacs() {
		if to := registrar.sent("EDAC")[i].dst; dac.Address == host.addr && to == roots[0].addr {
			t.Errorf("the root is sent %+v", dac)
		}
	}
	for _, dco := range roots[0].dcos() {
		equal(r, "the target of a DCO", dco.Groups[0].Targets[0].Prefix, single(host.addr))
	}
}
