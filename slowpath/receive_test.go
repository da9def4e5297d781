package slowpath_test

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

func (s *station) receive(src netip.Addr, m message, as slowpath.Message) {
	as.Packet = wire.ICMPPacket(src, s.addr, 255, m.Append(nil))
	s.Receive(as)
}

func TestRPLIsIgnoredFromUplinksAndLeaves(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.leaf.hear(e.root) })
	e.leaf.attach(e.root)
	e.leaf.attach(e.router)
	dao := daoFor(rpl.Target{Prefix: single(address(1))}, rpl.Transit{External: true, Parent: e.router.addr, PathLifetime: 30})
	dar := &nd.DAR{Lifetime: 10, ROVR: e.leaf.rovr(), Address: address(1)}
	e.root.receive(e.router.addr, dao, slowpath.Message{From: tables.Link{Port: uplinkPort, Addr: e.second.mac}})
	e.root.receive(e.router.addr, dao, slowpath.Message{From: e.second.link(), FromLeaf: true})
	e.leaf.tell(e.root, dao)
	e.leaf.tell(e.root, dar)
	e.leaf.multicast(rpl.AllNodes, e.leaf.dio(1))
	e.run(time.Second)
	equal(e.rig, "from an uplink", e.root.ignored("DAO", "from an uplink"), 1)
	equal(e.rig, "from a leaf", e.root.ignored("DAO", "from a RPL-unaware leaf")+e.root.ignored("EDAR", "from a RPL-unaware leaf"), 3)
	equal(e.rig, "the route and entry", e.root.path(address(1))+e.root.entry(address(1)).State, "none")
	equal(e.rig, "the router's candidates", len(e.router.dodag().Candidates), 1)
}

func TestOnlyPeersReachTheRegistrar(t *testing.T) {
	peer, stranger := netip.MustParseAddr("2001:db8:2::1"), netip.MustParseAddr("2001:db8:3::1")
	for _, role := range []slowpath.Role{slowpath.RoleRoot, slowpath.RoleRegistrar} {
		r := newRig(t)
		s := r.add("registrar", role)
		s.cfg.Peers = []netip.Prefix{netip.PrefixFrom(peer, 64)}
		r.start()
		for i, src := range []netip.Addr{stranger, peer} {
			s.receive(src, &nd.DAR{Lifetime: 10, ROVR: s.rovr(), Address: address(1)}, slowpath.Message{From: tables.Link{Port: uplinkPort}})
			equal(r, "entries and EDACs", [2]int{s.Status().Registry, len(s.edacs())}, [2]int{i, i})
		}
	}
}

func TestOnlyTheRegistrarCanRevoke(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.registrarOf(e.root) })
	e.leaf.attach(e.router, address(1))
	dac := &nd.DAC{Status: nd.StatusRemoved, TID: 1, ROVR: e.leaf.rovr(), Address: address(1)}
	uplink, stranger := slowpath.Message{From: tables.Link{Port: uplinkPort}}, registrarAddr.Next()
	e.root.receive(stranger, dac, uplink)
	e.root.receive(rootAddr, dac, slowpath.Message{From: e.second.link()})
	e.root.receive(e.second.addr, dac, slowpath.Message{From: e.second.link()})
	e.router.receive(stranger, dac, slowpath.Message{From: e.root.link(), Tunnelled: true})
	e.run(time.Second)
	equal(e.rig, "the route", e.root.path(address(1)), "router: router")
	e.root.receive(registrarAddr, dac, uplink)
	equal(e.rig, "after the registrar's own", e.root.path(address(1)), "none")
}

func TestNDComesOnlyFromTheLink(t *testing.T) {
	e := newEdge(t, nil)
	ns := e.leaf.ns(e.leaf.linkLocal, 1)
	e.router.Receive(slowpath.Message{Packet: wire.ICMPPacket(e.leaf.linkLocal, e.router.linkLocal, 254, ns.Append(nil)), From: e.leaf.link()})
	e.router.receive(e.leaf.linkLocal, ns, slowpath.Message{From: e.leaf.link(), Tunnelled: true})
	e.router.receive(e.leaf.linkLocal, ns, slowpath.Message{From: e.second.link()}) // with another's SLLAO
	equal(e.rig, "ignored", e.router.ignored("NS", "not from the link")+e.router.ignored("NS", "untrusted source"), 3)
	equal(e.rig, "bindings", e.router.Status().Registrations, 0)
}

// Every message of a working mesh comes again, damaged, at any node.
func TestDamagedMessagesNeverPanic(t *testing.T) {
	for seed := range uint64(8) {
		d := newRig(t)
		all := d.line("a", "b")
		all[0].instance().MOP, all[2].instance().External = []uint8{1, 2, 3, 5}[seed/2%4], []netip.Prefix{netip.MustParsePrefix("2001:db8:e::/48")}
		registrar := all[0]
		if seed%3 > 0 {
			registrar = d.registrarOf(all[0])
		}
		host := d.host("host", all[1], all[2])
		host.cfg.Routers = 2
		if d.add("leaf", slowpath.RoleLeaf, all[2]); seed%4 == 0 {
			host.cfg.Key = edwardsKey(1)
		}
		for _, s := range d.stations {
			if s.boot(); s != registrar {
				d.must(errors.Join(s.Subscribe(0, single(siteGroup)), s.Subscribe(0, single(anycast))))
			}
		}
		d.run(20 * time.Minute)
		host.Unsubscribe(0, single(anycast))
		corpus := d.log
		d.scripted("listener", all[2]).report(record(4, 0, hexGroup), record(6, 1, hexGroup), record(3, 0, hexGroup))
		d.must(registrar.Revoke(host.addr, statusRemoved))
		d.run(time.Minute)
		corpus = slices.DeleteFunc(append(corpus, d.log...), func(p *packet) bool { return p.kind() == "NS" || p.kind() == "NA" })

		random := rand.New(rand.NewPCG(seed, 0))
		for range 2500 {
			p := *corpus[random.IntN(len(corpus))]
			body := slices.Clone(p.body)
			for range random.IntN(4) {
				body[random.IntN(len(body))] = []byte{0, 1, 0x80, 0xff, byte(random.Uint32())}[random.IntN(5)]
			}
			if random.IntN(8) == 0 {
				body = body[:4+random.IntN(len(body)-3)]
			}
			p.Data = wire.ICMPPacket(p.src, p.dst, wire.IPv6(p.Data).HopLimit(), body)
			if d.log = nil; random.IntN(4) == 0 {
				from := tables.Link{Port: random.IntN(5) - 1, Addr: p.from.mac}
				d.running()[random.IntN(len(d.running()))].Receive(slowpath.Message{Packet: p.Data[:len(p.Data)-random.IntN(2)], From: from})
			} else {
				d.deliver(&p)
			}
			d.run(time.Duration(random.IntN(100)) * time.Millisecond)
		}
		equal(d, "some were counted as malformed", all[1].ignored("DIO", "malformed") > 0, true)
	}
}

func TestBadConfigsAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*slowpath.Config){
		"no role":         func(c *slowpath.Config) { c.Role = 0 },
		"needs peers":     func(c *slowpath.Config) { c.Role = slowpath.RoleRegistrar },
		"mesh port":       func(c *slowpath.Config) { c.Ports = c.Ports[uplinkPort:] },
		"an instance":     func(c *slowpath.Config) { c.Instances = nil },
		"twice":           func(c *slowpath.Config) { c.Instances = append(c.Instances, c.Instances[0]) },
		"0 to 127":        func(c *slowpath.Config) { c.Instances[0].ID = 128 },
		"within it":       func(c *slowpath.Config) { c.Instances[0].Address = registrarAddr },
		"MOP":             func(c *slowpath.Config) { c.Instances[0].MOP = 4 },
		"mixed mode":      func(c *slowpath.Config) { c.Instances[0].Mixed = 3 },
		"query interval":  func(c *slowpath.Config) { c.Timers.MLDQuery = time.Millisecond },
		"from 1 to 16":    func(c *slowpath.Config) { c.Timers.RefreshRequests = 17 },
		"not anycast":     func(c *slowpath.Config) { c.Anycast = []netip.Prefix{single(siteGroup)} },
		"no key":          func(c *slowpath.Config) { c.GroupKeys = []slowpath.GroupKey{{Address: siteGroup}} },
		"32 bytes":        func(c *slowpath.Config) { c.Protected = []slowpath.ProtectedGroup{{Address: siteGroup}} },
		"RPI type":        func(c *slowpath.Config) { c.Instances[0].RPIType = 1 },
		"negative":        func(c *slowpath.Config) { c.Limits.Pending = -1 },
		"a millisecond":   func(c *slowpath.Config) { c.Timers.Probe = time.Microsecond },
		"global IPv6":     func(c *slowpath.Config) { c.Registrar = allNodes },
		"65535 minutes":   func(c *slowpath.Config) { c.RegistrationLifetime = 2000 * time.Hour },
		"external prefix": func(c *slowpath.Config) { c.Instances[0].External = []netip.Prefix{{}} },
	} {
		root := newRig(t).root()
		spoil(&root.cfg)
		if _, err := slowpath.New(0, root.cfg, nil, root); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}
