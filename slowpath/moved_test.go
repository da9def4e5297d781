package slowpath_test

import (
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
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
