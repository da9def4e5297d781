package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/config"
	"rplfwd/internal/daemon"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

const rootConfig = `role = "root"
[[port]]
name = "mesh"
[[instance]]
address = "2001:db8:1::1"
prefix = "2001:db8:1::/64"
[limits]
routes = %d
`

var dodagID = netip.MustParseAddr("2001:db8:1::1")

const (
	childrenOfEach  = 10
	noParent        = -1 // but the root
	lifetimeMinutes = 120
	messageInterval = 10 * time.Microsecond // on the engine's clock
)

// A signalledRoot is the slow path and tables of a root that is its own registrar, and
// the DODAG that speaks to it. Leaf i is behind router i modulo the number of routers.
type signalledRoot struct {
	tb     testing.TB
	engine *slowpath.Engine
	tables *tables.Tables
	block  []byte
	now    time.Duration
	random *rand.Rand

	parents         []int   // of each router
	sequences, tids []uint8 // of each router, and of each leaf
	answers         int     // DAO-ACKs and EDACs that accept
}

// newSignalledRoot sizes a root as the daemon does, and has it learn its routers.
func newSignalledRoot(tb testing.TB, routers, maxLeaves int) *signalledRoot {
	c, err := config.Parse("root", fmt.Appendf(nil, rootConfig, routers+maxLeaves))
	labtest.Must(tb, err)
	tb.Cleanup(daemon.TightenCollector(c))
	c.Signalling.Ports = []tables.Port{{Ifindex: 1, Addr: linkOf(noParent).Addr, MTU: 1500}}
	size, err := c.TableLimits().Size()
	labtest.Must(tb, err)

	r := &signalledRoot{
		tb: tb, random: rand.New(rand.NewPCG(1, 2)),
		parents: make([]int, routers), sequences: make([]uint8, routers), tids: make([]uint8, 0, maxLeaves),
	}
	// Like a BPF map, the block is resident throughout and outside Go's heap.
	r.block, err = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	labtest.Must(tb, err)
	r.tables, err = tables.NewIn(r.block, c.TableLimits(), rand.Uint64())
	labtest.Must(tb, err)
	r.tables.Writer().SetOptions(c.Forwarding)
	labtest.Must(tb, r.tables.Writer().SetPorts(c.Signalling.Ports))
	r.engine, err = slowpath.New(0, c.Signalling, r.tables.Writer(), r)
	labtest.Must(tb, err)

	for router := range routers {
		r.receive(r.choice(router, router/childrenOfEach-1))
	}
	return r
}

// finish checks the tables, and frees them.
func (r *signalledRoot) finish() {
	r.check()
	labtest.Must(r.tb, unix.Munmap(r.block))
}

func (r *signalledRoot) Notify(slowpath.Notice) {}

func (r *signalledRoot) Send(p slowpath.Packet) {
	switch body := p.Data[wire.IPv6Len:]; {
	case body[0] == rpl.Type && body[1] == rpl.CodeDAOAck:
		if ack, err := rpl.ParseDAOAck(body); err == nil && !ack.Status.Rejected() {
			r.answers++
		}
	case body[0] == nd.TypeDAC:
		if dac, err := nd.ParseDAC(body); err == nil && dac.Status == nd.StatusSuccess {
			r.answers++
		}
	}
}

// receive does for each message what the daemon's loop does, and returns the CPU time
// that they took, the collector's own threads apart. Each must be accepted.
func (r *signalledRoot) receive(messages ...slowpath.Message) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	r.answers = 0
	start := r.threadTime()
	for _, m := range messages {
		r.now += messageInterval
		r.engine.Advance(r.now)
		r.engine.Receive(m)
		r.tables.Writer().ReclaimAll()
		r.engine.Deadline()
	}
	took := r.threadTime() - start
	if r.answers != len(messages) {
		r.tb.Fatalf("%d of %d messages were accepted: %v", r.answers, len(messages), r.engine.Counters())
	}
	return took
}

func (r *signalledRoot) threadTime() time.Duration {
	var now unix.Timespec
	labtest.Must(r.tb, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now))
	return time.Duration(now.Nano())
}

// interfaceID scatters numbers, so that no hop compresses to less than 8 bytes.
func interfaceID(n int) (id [8]byte) {
	const odd = 0x9e3779b97f4a7c15
	binary.BigEndian.PutUint64(id[:], uint64(n+1)*odd)
	return id
}

func meshAddr(id [8]byte) netip.Addr {
	addr := dodagID.As16()
	copy(addr[8:], id[:])
	return netip.AddrFrom16(addr)
}

func leafID(leaf int) [8]byte { return interfaceID(2 * leaf) }

func routerAddr(router int) netip.Addr {
	if router == noParent {
		return dodagID
	}
	return meshAddr(interfaceID(2*router + 1))
}

func linkOf(router int) tables.Link {
	return tables.Link{Addr: wire.LinkAddrFrom6([wire.MACLen]byte{2, 0, 0, 0, 0, byte(router + 1)})}
}

// pathTo returns the way down to a router that the DAOs have described.
func (r *signalledRoot) pathTo(router int) (p tables.Path) {
	for ; router != noParent; router = r.parents[router] {
		p.Hops, p.Link = append(p.Hops, routerAddr(router)), linkOf(router)
	}
	slices.Reverse(p.Hops)
	return p
}

func (r *signalledRoot) from(router int, body []byte) slowpath.Message {
	const hopLimit = 60
	return slowpath.Message{Packet: wire.ICMPPacket(routerAddr(router), dodagID, hopLimit, body), From: r.pathTo(router).Link}
}

// count steps a lollipop counter on its circle, and returns it.
func count(counter *uint8) uint8 {
	const circle = 128
	*counter = (*counter + 1) % circle
	return *counter
}

// choice returns the DAO in which a router names its parent.
func (r *signalledRoot) choice(router, parent int) slowpath.Message {
	r.parents[router] = parent
	dao := rpl.DAO{WantAck: true, Groups: []rpl.Group{{
		Targets:  []rpl.Target{{Prefix: netip.PrefixFrom(routerAddr(router), 128)}},
		Transits: []rpl.Transit{{PathSequence: count(&r.sequences[router]), PathLifetime: lifetimeMinutes, Parent: routerAddr(parent)}},
	}}}
	return r.from(router, dao.Append(nil))
}

func (r *signalledRoot) routerOf(leaf int) int { return leaf % len(r.parents) }

// edar returns the EDAR that comes before a leaf's first DAO (RFC 9010 Figure 7).
func (r *signalledRoot) edar(leaf int) slowpath.Message {
	dar := nd.DAR{TID: 1, Lifetime: lifetimeMinutes, ROVR: nd.ROVRFrom8(leafID(leaf)), Address: meshAddr(leafID(leaf))}
	return r.from(r.routerOf(leaf), dar.Append(nil))
}

// dao returns the next DAO for some leaves of one router.
func (r *signalledRoot) dao(leaves []int, proxy bool) slowpath.Message {
	dao, router := rpl.DAO{WantAck: true}, r.routerOf(leaves[0])
	for _, leaf := range leaves {
		dao.Groups = append(dao.Groups, rpl.Group{
			Targets:  []rpl.Target{{Prefix: netip.PrefixFrom(meshAddr(leafID(leaf)), 128), ROVR: nd.ROVRFrom8(leafID(leaf)), Proxy: proxy}},
			Transits: []rpl.Transit{{External: true, PathSequence: count(&r.tids[leaf]), PathLifetime: lifetimeMinutes, Parent: routerAddr(router)}},
		})
	}
	return r.from(router, dao.Append(nil))
}

// check holds every route, path and registration against what the DODAG has said.
func (r *signalledRoot) check() {
	routers, leaves := len(r.parents), len(r.tids)
	if status, usage := r.engine.Status(), r.tables.Usage(); status.Routes != routers+leaves || usage.Routes != status.Routes || usage.Paths != routers {
		r.tb.Fatalf("for %d routers and %d leaves there are %+v and %+v", routers, leaves, status, usage)
	}
	tids := make(map[netip.Addr]uint8, leaves)
	for router := range routers {
		want := r.pathTo(router)
		r.checkRoute(routerAddr(router), want)
		for leaf := router; leaf < leaves; leaf += routers {
			r.checkRoute(meshAddr(leafID(leaf)), want)
			tids[meshAddr(leafID(leaf))] = r.tids[leaf]
		}
	}
	const pageSize = 1024
	for page, next := r.engine.Registrations(0, pageSize); ; page, next = r.engine.Registrations(next, pageSize) {
		for _, row := range page {
			if row.Kind == "registry" && row.State == "registered" && row.TID == tids[row.Address] {
				delete(tids, row.Address)
			}
		}
		if next == 0 {
			break
		}
	}
	if len(tids) > 0 {
		r.tb.Fatalf("%d leaves are not registered with their latest TID", len(tids))
	}
}

func (r *signalledRoot) checkRoute(to netip.Addr, want tables.Path) {
	if got, _ := r.tables.Route(0, to); got.Link != want.Link || !slices.Equal(got.Hops, want.Hops) {
		r.tb.Fatalf("the route to %v is %+v, not %+v", to, got, want)
	}
}
