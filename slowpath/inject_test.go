package slowpath_test

import (
	"fmt"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

// An injection is a router between a scripted root and a scripted leaf, whose
// first DAO for the leaf awaits its answer.
type injection struct {
	*rig
	root, router, leaf *station
	dao                rpl.DAO
}

func newInjection(t *testing.T, change func(*rpl.DIO), minutes uint16) *injection {
	x := &injection{rig: newRig(t)}
	x.root, x.router = x.underScriptedRoot(change)
	x.leaf = x.scripted("leaf", x.router)
	x.leaf.attach(x.router)
	ns := x.leaf.ns(address(1), 5)
	ns.EARO.Lifetime = minutes
	x.leaf.say(x.router, ns)
	x.run(10 * time.Millisecond)
	dar := only(x.rig, x.router.edars())
	x.root.tell(x.router, new(dar.Reply(nd.StatusSuccess)))
	x.run(100 * time.Millisecond)
	x.dao = only(x.rig, x.router.daos())
	equal(x.rig, "NAs before the DAO-ACK", len(x.router.answers()), 0)
	x.log = nil
	return x
}

func (x *injection) acknowledge(status rpl.Status) {
	x.root.tell(x.router, &rpl.DAOAck{Sequence: x.dao.Sequence, Status: status})
}

func (x *injection) invalidate(sequence uint8, status rpl.Status) {
	x.root.tell(x.router, &rpl.DCO{WantAck: true, Status: status, Groups: []rpl.Group{{
		Targets: x.dao.Groups[0].Targets, Transits: []rpl.Transit{{PathSequence: sequence}},
	}}})
}

func TestRPLStatusBecomesTheEAROStatus(t *testing.T) {
	for _, c := range []struct {
		status        rpl.Status
		want          nd.Status
		routed, bound bool
	}{
		{0x00, 0, true, true},
		{0x01, 0, true, true},    // not an outright rejection
		{0x40, 0, true, true},    // A
		{0x7e, 62, true, true},   // A, with a value
		{0x80, 0, false, true},   // U: a binding, but no route
		{0x83, 0, false, true},   // RPL's own value is not ND's
		{0xc1, 1, false, false},  // U and A
		{0xc9, 9, false, false},  // the proxy's timeout
		{0xfe, 62, false, false}, // unknown
	} {
		t.Run(fmt.Sprintf("%#x", uint8(c.status)), func(t *testing.T) {
			x := newInjection(t, nil, 10)
			x.acknowledge(c.status)
			x.says(x.leaf.awaitAnswer(x.router), c.want, c.routed)
			_, bound := x.router.tables.Neighbor(address(1))
			equal(x.rig, "bound", bound, c.bound)
		})
	}
}

func TestNAFollowsTheLastDAOAttempt(t *testing.T) {
	x := newInjection(t, nil, 10)
	x.says(x.leaf.awaitAnswer(x.router), nd.StatusSuccess, false)
	equal(x.rig, "further attempts", len(x.router.daos()), 4)
}

func TestDCOSupersedesTheDAOAckInEitherOrder(t *testing.T) {
	for _, c := range []struct {
		status rpl.Status
		want   nd.Status
		state  string
	}{{0xc3, nd.StatusMoved, ""}, {0x80, nd.StatusSuccess, "registered"}} {
		x := newInjection(t, nil, 10)
		x.invalidate(5, c.status)
		x.acknowledge(0)
		x.says(x.leaf.awaitAnswer(x.router), c.want, false)
		equal(x.rig, "the binding", x.router.binding(address(1)).State, c.state)
		equal(x.rig, "the route that the DAO made is withdrawn", only(x.rig, x.router.daos()).Groups[0].Transits[0].PathLifetime, 0)

		x = newInjection(t, nil, 10)
		x.acknowledge(0)
		x.says(x.leaf.awaitAnswer(x.router), nd.StatusSuccess, true)
		x.log = nil
		x.invalidate(5, c.status)
		na := x.leaf.awaitAnswer(x.router)
		x.says(na, c.want, false)
		equal(x.rig, "solicited", na.Solicited, false)
		equal(x.rig, "the binding", x.router.binding(address(1)).State, c.state)
		equal(x.rig, "DAOs for a path that is gone", len(x.router.daos()), 0)
	}
}

func TestDCOThatDoesNotApply(t *testing.T) {
	x := newInjection(t, nil, 10)
	x.acknowledge(0)
	x.invalidate(4, 0xc3) // older
	x.dao.Groups[0].Targets[0].ROVR = x.root.rovr()
	x.invalidate(5, 0xc3) // for another owner
	x.dao.Groups[0].Targets[0].ROVR = x.leaf.rovr()
	x.root.addr = address(9)
	x.invalidate(5, 0xc3) // from another node
	x.run(time.Second)
	equal(x.rig, "routed", x.router.binding(address(1)).Routed, true)
	equal(x.rig, "untrusted", x.router.ignored("DCO", "untrusted source"), 1)
	x.matches(last(x.rig, x.router.sent("DCO-ACK")), "9b 08 .... 00 00 00 81") // No routing entry
}

func TestPathLifetimeOutlastsTheRegistration(t *testing.T) {
	for _, c := range []struct {
		minutes, unit uint16
		want          uint8
	}{{1, 1, 90}, {1, 60, 2}, {10, 60, 11}, {253, 60, 254}, {1, 65535, 1}, {65535, 0x4000, 240}, {65535, 65535, 61}} {
		x := newInjection(t, func(dio *rpl.DIO) { dio.Config.LifetimeUnit = c.unit }, c.minutes)
		equal(x.rig, fmt.Sprint("the Path Lifetime for ", c), x.dao.Groups[0].Transits[0].PathLifetime, c.want)
	}
}

func TestRouterRenewsARouteThatCannotLastLongEnough(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.instance().LifetimeUnit, e.root.instance().DefaultLifetime = 1, 254 })
	e.leaf.attach(e.router, address(1))
	equal(e.rig, "a finite lifetime", e.root.route(address(1)).Lifetime <= 255*time.Second, true)
	for range 595 {
		if e.run(time.Second); e.root.path(address(1)) == "none" {
			t.Fatalf("no route at %v", e.now)
		}
	}
	e.run(10 * time.Second)
	equal(e.rig, "the route afterwards", e.root.path(address(1)), "none")
}

func TestSilentRegistrarGivesABindingButNoRoute(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router)
	e.lose = losing(e.root, "EDAC")
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 1)), nd.StatusSuccess, false)
	equal(e.rig, "EDARs", len(e.router.edars()), 3)
	equal(e.rig, "DAOs", len(e.router.daos()), 0)
	equal(e.rig, "state", e.router.binding(address(1)).State, "unconfirmed")

	e.lose = nil
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 2)), nd.StatusSuccess, true)
	equal(e.rig, "the router's own EDARs", len(e.router.edars()), 1)
}

func TestProxyTimesOutAsSaturated(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) {
		registrar = e.registrarOf(e.root)
		e.root.cfg.Timers.EDARTimeout, e.root.cfg.Timers.EDARAttempts = 700*time.Millisecond, 4
	})
	e.leaf.attach(e.router, address(1))
	registrar.off = true
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 2)), nd.StatusRegistrySaturated, false)
	edars, ack := e.root.sent("EDAR"), e.root.sent("DAO-ACK")[0]
	equal(e.rig, "EDARs, though the DAO came again", len(edars), 4)
	equal(e.rig, "the wait", ack.at-edars[0].at, 2800*time.Millisecond)
	e.matches(ack, "9b 03 .... 00 00 .. c9")
	equal(e.rig, "the route", e.root.path(address(1)), "none")
	equal(e.rig, "the binding", e.router.binding(address(1)).State, "")
}

func TestProxyCopiesEveryStatus(t *testing.T) {
	r := newRig(t)
	root := r.root()
	root.cfg.Registrar = registrarAddr
	router, registrar := r.scripted("router", root), r.scripted("registrar")
	registrar.addr = registrarAddr
	r.start()
	router.joinBelow(root, root, 0)
	for status := range 64 {
		r.log = nil
		router.tell(root, daoFor(rpl.Target{Prefix: single(address(status)), Proxy: true, ROVR: router.rovr()},
			rpl.Transit{External: true, Parent: router.addr, PathLifetime: 255}))
		r.run(10 * time.Millisecond)
		dar := only(r, root.edars())
		equal(r, "an infinite lifetime in minutes", dar.Lifetime, 65535)
		registrar.tell(root, new(dar.Reply(nd.Status(status|0xc0)))) // with the reserved bits set
		r.run(10 * time.Millisecond)
		equal(r, "the RPL Status", int(only(r, root.daoAcks()).Status), map[bool]int{true: 0x40, false: 0xc0 | status}[status == 0])
		equal(r, "routed", root.path(address(status)) != "none", status == 0)
	}
}

func TestPendingEDARsAreBounded(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.router.cfg.Limits.Pending = 1 })
	e.leaf.attach(e.router)
	e.lose = losing(e.root, "EDAC")
	e.leaf.say(e.router, e.leaf.ns(address(1), 1))
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(2), 1)), nd.StatusNeighborCacheFull, false)
	e.lose = nil
	e.run(2 * time.Second)
	equal(e.rig, "the first", e.root.path(address(1)), "router: router")
}

func TestRootRelaysEDARsToItsRegistrar(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar, e.lose = e.registrarOf(e.root), losing(e.root, "RA") })
	equal(e.rig, "the registrar without an ABRO", e.router.Status().Registrar, rootAddr)
	e.leaf.attach(e.router, address(1))
	equal(e.rig, "the entry", registrar.entry(address(1)).Router, rootAddr)
}

func TestLegacyRegistrarGets64Bits(t *testing.T) {
	r := newRig(t)
	root, router := r.underScriptedRoot(nil)
	root.say(router, &nd.RA{RouterLifetime: 1800, ABRO: &nd.ABRO{Address: rootAddr}}) // and no 6CIO
	leaf := r.scripted("leaf", router)
	leaf.attach(router)
	ns := leaf.ns(address(1), 5)
	ns.EARO.ROVR, _ = nd.ROVRFromSlice([]byte("0123456789abcdef"))
	leaf.say(router, ns)
	r.run(10 * time.Millisecond)
	dar := only(r, router.edars())
	equal(r, "the ROVR", dar.ROVR, nd.ROVRFrom8([8]byte([]byte("01234567"))))
	root.tell(router, &nd.DAC{Legacy: true, Status: nd.StatusDuplicateAddress, Lifetime: 10, ROVR: dar.ROVR, Address: dar.Address})
	r.says(leaf.awaitAnswer(router), nd.StatusDuplicateAddress, false)
}

func TestPackedDAOIsSplitToFindTheRejectedTarget(t *testing.T) {
	e := newEdge(t, func(e *edge) {
		e.root.cfg.Limits.Routes, e.root.cfg.Limits.Registry = 2+59, 100
		e.router.cfg.Limits.AddressesPerNeighbor = 100
	})
	e.leaf.attach(e.router)
	for i := range 60 {
		e.leaf.say(e.router, e.leaf.ns(address(i), 1))
	}
	e.run(time.Second)
	// A Target and its Transit take 50 bytes, so 23 fit the least MTU.
	daos := e.router.daos()
	equal(e.rig, "the first three DAOs", [3]int{len(daos[0].Groups), len(daos[1].Groups), len(daos[2].Groups)}, [3]int{23, 23, 14})
	equal(e.rig, "all DAOs", len(daos), 3+14)
	equal(e.rig, "NAs", len(e.router.answers()), 60)
	for _, na := range e.router.answers() {
		e.says(na, nd.StatusSuccess, na.Target != address(59))
	}
}

func TestDAOAckDoesNotAnswerALaterRegistration(t *testing.T) {
	x := newInjection(t, func(dio *rpl.DIO) { dio.Config.RootProxies = false }, 10)
	x.leaf.say(x.router, x.leaf.ns(address(1), 6))
	x.acknowledge(0)
	x.run(100 * time.Millisecond)
	equal(x.rig, "EDARs and NAs", [2]int{len(x.router.edars()), len(x.router.answers())}, [2]int{1, 0})
}
