package sim

import (
	"crypto"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/node"
	"rplfwd/internal/wire"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// A station is one machine: what survives a reboot, and the node that it runs.
// It is the node's Sink.
type station struct {
	net    *network
	name   string
	role   slowpath.Role
	mac    wire.MAC
	random *rand.Rand
	key    crypto.Signer

	homes     []netip.Addr   // that it must come to own: one in each prefix
	claim     netip.Addr     // a host's further address, which its rival wants too
	external  netip.Prefix   // behind a router
	favourite uint8          // the instance that a host suggests, or that has the external prefix
	joined    []netip.Prefix // the groups and anycast targets that it listens to
	onlyMLD   bool           // a host that tells of them by MLD alone

	at       point
	hears    []*station
	lastSent time.Duration // when its latest frame arrives
	portDown int           // how many faults hold its port down
	gone     bool          // never to start again

	running
}

// running is what a station loses when it stops.
type running struct {
	node      *node.Node
	tables    *tables.Tables
	wake      time.Duration // of the Tick that is on the agenda
	addresses []netip.Addr  // that the node has said are its own
	gateways  []wire.MAC    // a host's default routers
	reported  []netip.Addr  // the groups that a root has joined on its uplink
}

// A station's ports. Only the root has an uplink.
const (
	meshPort = iota
	uplinkPort
)

func ifindexOf(port int) int { return port + 1 }

const (
	linkMTU = 1500
	never   = time.Duration(math.MaxInt64)
)

// newStation makes the next station. Its name and addresses end in its number,
// in hexadecimal.
func (n *network) newStation(role slowpath.Role) *station {
	index := len(n.stations)
	s := &station{
		net: n, role: role, name: fmt.Sprintf("%v-%x", role, index),
		mac: 0x02<<40 | wire.MAC(index), random: stream(n.Seed, streamNodes+uint64(index)),
	}
	s.onlyMLD = n.MLD && role == slowpath.RoleHost && index%2 == 0
	s.favourite = uint8(index % n.Instances)
	for i, prefix := range n.prefixes() {
		if s.homes = append(s.homes, wire.WithIID(prefix, s.mac.LinkAddr())); role == slowpath.RoleRoot {
			s.homes[i] = n.instances[i].Address
		}
	}
	if role == slowpath.RoleRoot || role == slowpath.RoleRegistrar {
		s.name = role.String()
	} else if n.APND {
		s.key = newKey(s.random)
	}
	return s
}

// String returns the name. No station at all is the outside host.
func (s *station) String() string {
	if s == nil {
		return outsideName
	}
	return s.name
}

func (s *station) isOn() bool { return s.node != nil }

func (s *station) routes() bool { return s.role == slowpath.RoleRoot || s.role == slowpath.RoleRouter }

func (s *station) linkLocal() netip.Addr { return wire.LinkLocal(s.mac.LinkAddr()) }

// lacks returns one of the station's homes that it does not own, if there is any.
func (s *station) lacks() (netip.Addr, bool) {
	for _, addr := range s.homes {
		if !s.owns(addr) {
			return addr, true
		}
	}
	return netip.Addr{}, false
}

func (s *station) owns(a netip.Addr) bool {
	return s.isOn() && (slices.Contains(s.addresses, a) || s.external.Contains(a))
}

func (s *station) config() slowpath.Config {
	n := s.net
	c := slowpath.Config{Role: s.role, Seed: draw32(s.random), Key: s.key, RegistrationLifetime: n.Lifetime}
	c.Timers.RouterLifetime = n.Lifetime
	if s.role == slowpath.RoleRegistrar {
		c.Peers = n.prefixes()
		return c
	}
	c.Ports = []tables.Port{{Ifindex: ifindexOf(meshPort), Addr: s.mac.LinkAddr(), MTU: linkMTU, LoWPAN: n.LoWPAN}}
	c.Instances, c.Routers, c.RequireAPND = s.instancesToJoin(), n.HostRouters, n.APND && s.routes()
	if s.role == slowpath.RoleRoot {
		c.Ports = append(c.Ports, tables.Port{Ifindex: ifindexOf(uplinkPort), Addr: uplinkMAC.LinkAddr(), MTU: linkMTU, Uplink: true})
		if n.SeparateRegistrar {
			c.Registrar = registrarAddr
		}
	}
	return c
}

// limits sizes the tables for all that the station could come to hold. A
// thousand stations cannot each have a root's.
func (s *station) limits() tables.Limits {
	const spare = 8
	n := s.net
	groups := len(n.targets) * n.Instances
	if !s.routes() {
		return tables.Limits{Routes: spare, Paths: spare, Neighbors: 4 * spare, Groups: groups, Members: groups}
	}
	// Any leaf may move here, but only one with each fault.
	neighbors := len(s.hears) + min(n.Faults, n.Leaves+n.Hosts)
	l := tables.Limits{Routes: spare, Paths: spare, Neighbors: spare + 3*neighbors}
	members := 1 + neighbors // of one group
	switch {
	case s.role == slowpath.RoleRoot:
		members += n.Routers + n.Leaves
		l.Routes += 2 * (n.Nodes() + n.Rivals + n.Prefixes)
		l.Paths += 2 * (n.Routers + n.Leaves)
	case n.MOP == 2 || n.MOP == 3 || n.Hybrid || n.Mixed:
		l.Routes += n.Routers + n.Leaves
		l.Paths += 2 * neighbors
	}
	return tables.Limits{
		Routes: l.Routes * n.Instances, Paths: l.Paths * n.Instances, Neighbors: l.Neighbors * n.Instances,
		Groups: groups, Members: groups * members,
	}
}

func (s *station) newTables(ports []tables.Port) (*tables.Tables, error) {
	t, err := tables.New(s.limits(), s.random.Uint64())
	if err != nil {
		return nil, err
	}
	t.Writer().SetOptions(tables.Options{Role: map[slowpath.Role]tables.Role{
		slowpath.RoleRoot: tables.RoleRoot, slowpath.RoleRouter: tables.RoleRouter,
		slowpath.RoleLeaf: tables.RoleLeaf, slowpath.RoleHost: tables.RoleHost,
	}[s.role]})
	if err := t.Writer().SetPorts(ports); err != nil || s.role != slowpath.RoleRoot {
		return t, err
	}
	return t, setDefaultRoute(t.Writer())
}

// start boots the station with no memory of an earlier run.
func (s *station) start() {
	if s.isOn() || s.gone {
		return
	}
	n, config := s.net, s.config()
	n.tracef(s, "starts")
	var err error
	if s.role != slowpath.RoleRegistrar {
		s.tables, err = s.newTables(config.Ports)
	}
	if err == nil {
		s.node, err = node.New(n.now, config, s.tables, s)
	}
	if err != nil {
		n.halt(fmt.Errorf("%v cannot start: %w", s, err))
		return
	}
	s.wake = never
	s.command(func(e *slowpath.Engine) error {
		if s.portDown > 0 {
			e.SetPortUp(meshPort, false)
		}
		if s.claim.IsValid() {
			return e.AddAddress(meshPort, s.claim)
		}
		return nil
	})
	for _, target := range s.joined {
		s.subscribe(target)
	}
}

// stop turns the station off, after its farewells if it is graceful.
func (s *station) stop(graceful bool) {
	if !s.isOn() {
		return
	}
	s.net.tracef(s, "stops, graceful: %v", graceful)
	if graceful {
		s.node.Do(s.net.now, (*slowpath.Engine).Shutdown)
	}
	s.net.record.retire(s.node.Engine())
	s.running = running{}
}

// command does what an operator would, if the station is on.
func (s *station) command(do func(*slowpath.Engine) error) {
	if !s.isOn() {
		return
	}
	s.node.Do(s.net.now, func(e *slowpath.Engine) {
		if err := do(e); err != nil {
			s.net.halt(fmt.Errorf("%v refuses a command: %w", s, err))
		}
	})
	s.afterCall()
}

// afterCall frees what the node has deleted, and books its next Tick.
func (s *station) afterCall() {
	if s.tables != nil {
		s.tables.Writer().ReclaimAll()
	}
	n := s.net
	deadline, ok := s.node.Deadline()
	if deadline = max(deadline, n.now); !ok || deadline >= s.wake {
		return
	}
	s.wake = deadline
	n.after(deadline-n.now, func() {
		if s.isOn() && s.wake == deadline {
			s.wake = never
			s.node.Tick(n.now)
			s.afterCall()
		}
	})
}

// receive takes a frame that has arrived on a port.
func (s *station) receive(port int, frame []byte) {
	if !s.isOn() || port == meshPort && s.portDown > 0 {
		return
	}
	verdict := s.node.Input(s.net.now, ifindexOf(port), frame)
	if s.role == slowpath.RoleHost {
		s.linuxReceive(frame)
	} else if verdict.Reason.IsDrop() && s.net.tracing() {
		s.net.tracef(s, "drops (%v) %s", verdict.Reason, s.net.describe(frame))
	}
	s.afterCall()
}

// send takes a packet from an application on the station.
func (s *station) send(packet []byte) {
	if s.role == slowpath.RoleHost {
		s.linuxSend(packet)
		return
	}
	if verdict := s.node.FromHost(s.net.now, packet); verdict.Reason.IsDrop() {
		s.net.tracef(s, "drops (%v) its own %s", verdict.Reason, describePacket(packet))
	}
	s.afterCall()
}

func (s *station) Transmit(port int, frame []byte) {
	if port == uplinkPort {
		s.net.leaveByUplink(frame)
	} else {
		s.net.radiate(s, frame)
	}
}

func (s *station) Deliver(packet []byte) { s.net.deliver(s, packet) }

// Relay is a registrar's way out. The root has no use for it, since its gateway
// is resolved from the start.
func (s *station) Relay(packet []byte) {
	if s.role == slowpath.RoleRegistrar {
		s.net.enterByUplink(s.name, packet)
	}
}

func (s *station) Notice(notice slowpath.Notice) {
	s.net.traceNotice(s, notice)
	gateway := s.net.stationAt(notice.Link.Addr)
	switch {
	case notice.Kind == slowpath.AddressUp:
		s.addresses = append(s.addresses, notice.Addr)
	case notice.Kind == slowpath.AddressDown:
		s.addresses = without(s.addresses, notice.Addr)
	case notice.Kind == slowpath.GroupUp:
		s.reported = append(s.reported, notice.Addr)
	case notice.Kind == slowpath.GroupDown:
		s.reported = without(s.reported, notice.Addr)
	case s.role != slowpath.RoleHost || gateway == nil:
	case notice.Kind == slowpath.RouterUp:
		s.gateways = append(s.gateways, gateway.mac)
	case notice.Kind == slowpath.RouterDown:
		s.gateways = without(s.gateways, gateway.mac)
	}
}

func without[T comparable](list []T, unwanted T) []T {
	return slices.DeleteFunc(list, func(v T) bool { return v == unwanted })
}
