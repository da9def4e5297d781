package export

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/netdev"
	"rplfwd/internal/tun"
	"rplfwd/slowpath"
)

var (
	must       = labtest.Must
	meshPrefix = netip.MustParsePrefix("2001:db8:1::/64")
	dodagID    = netip.MustParsePrefix("2001:db8:1::1/128")
	routers    = [2]netip.Addr{netip.MustParseAddr("2001:db8:1::a"), netip.MustParseAddr("2001:db8:1::b")}
)

// A line is a Mesh of the leaves numbered from first up to end, at two routers in turn.
type line struct {
	first, end int
	broken     [2]bool
}

// leaf spreads the addresses as EUI-64s do, which is what Linux's tree takes longest over.
func leaf(n int) netip.Prefix {
	addr := meshPrefix.Addr().As16()
	binary.BigEndian.PutUint32(addr[8:], uint32(n+1)*2654435761)
	binary.BigEndian.PutUint32(addr[12:], uint32(n))
	return netip.PrefixFrom(netip.AddrFrom16(addr), 128)
}

func (l *line) Reaches(target netip.Prefix) bool {
	addr := target.Addr().As16()
	n := int(binary.BigEndian.Uint32(addr[12:]))
	return target == meshPrefix || target == dodagID || target == leaf(n) && n >= l.first && n < l.end && !l.broken[n%2]
}

func (*line) DODAGs() []slowpath.DODAG {
	return []slowpath.DODAG{{ID: dodagID.Addr(), Prefix: meshPrefix}}
}

func (*line) Groups(slowpath.Cursor, int) ([]slowpath.Member, slowpath.Cursor) { return nil, 0 }

func (l *line) Routes(from slowpath.Cursor, limit int) (page []slowpath.Route, next slowpath.Cursor) {
	for n := max(l.first, int(from)); n < l.end; n++ {
		if page = append(page, slowpath.Route{Target: leaf(n), Via: routers[n%2]}); len(page) == limit {
			return page, slowpath.Cursor(n + 1)
		}
	}
	return page, 0
}

// A root is a namespace with a TUN device, and a line to export into it.
type root struct {
	*lab.Namespace
	t       testing.TB
	ctx     context.Context
	device  int
	reports chan error

	mu sync.Mutex // stands for the Mesh's goroutine
	line
	x *Exporter
}

func newRoot(t testing.TB) *root {
	ctx, n := labtest.New(t, "root")
	r := &root{Namespace: n[0], t: t, ctx: ctx, reports: make(chan error, 8)}
	must(t, r.Do(func() error {
		device, err := tun.Open("rpl0")
		must(t, err)
		t.Cleanup(func() { device.Close() })
		r.device = device.Index()
		return device.Configure(nil, []netip.Prefix{meshPrefix})
	}))
	return r
}

func (r *root) open(options Options) {
	must(r.t, r.Do(func() (err error) { r.x, err = Open(options, r.device); return err }))
}

func (r *root) visit(f func(Mesh)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	f(&r.line)
	return nil
}

func (r *root) start(options Options) (stop func()) {
	r.open(options)
	ctx, cancel := context.WithCancel(r.ctx)
	done := make(chan error)
	go func() { done <- r.x.Run(ctx, r.visit, func(err error) { r.reports <- err }) }()
	stop = sync.OnceFunc(func() { cancel(); must(r.t, <-done); r.x.Close() })
	r.t.Cleanup(stop)
	return stop
}

// become changes which leaves there are, and tells of each.
func (r *root) become(first, end int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for n := min(first, r.first); n < max(end, r.end); n++ {
		if (n >= first && n < end) != (n >= r.first && n < r.end) {
			r.x.Changed(leaf(n), false)
		}
	}
	r.first, r.end = first, end
}

func (r *root) routes(table int) (all []netlink.Route) {
	_ = r.Do(func() (err error) { // A listing that was disturbed is repeated by whoever waits.
		all, err = netlink.RouteListFiltered(netlink.FAMILY_V6, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
		return err
	})
	return all
}

// await waits until a table has n routes, and the line reaches all that are ours.
func (r *root) await(table, n int) {
	r.t.Helper()
	var got []netlink.Route
	if lab.WaitFor(r.ctx, func() bool {
		got = r.routes(table)
		return len(got) == n && !slices.ContainsFunc(got, func(route netlink.Route) bool {
			return route.Protocol == tun.RouteProtocol && route.LinkIndex == r.device && !r.Reaches(netip.MustParsePrefix(route.Dst.String()))
		})
	}) != nil {
		r.t.Fatalf("table %d has %d routes, want %d; they begin %v", table, len(got), n, got[:min(len(got), 5)])
	}
}

func (r *root) change(apply func(*netlink.Route) error, target netip.Prefix, route netlink.Route) {
	r.t.Helper()
	_, route.Dst, _ = net.ParseCIDR(target.String())
	must(r.t, r.Do(func() error { return apply(&route) }))
}

func TestFollowsTargetsAndRouters(t *testing.T) {
	r := newRoot(t)
	r.end = 3 * pageLen
	r.start(Options{Table: 1000, Hosts: true})
	r.await(1000, 2+3*pageLen)
	r.become(pageLen, 5*pageLen)
	r.await(1000, 2+4*pageLen)
	for _, broken := range []bool{true, false} {
		r.mu.Lock()
		r.broken[1] = broken
		r.x.Changed(netip.PrefixFrom(routers[1], 128), true)
		r.mu.Unlock()
		r.await(1000, 2+map[bool]int{true: 2, false: 4}[broken]*pageLen)
	}
}

func TestLosesNothingPastItsBound(t *testing.T) {
	r := newRoot(t)
	r.end = 10
	r.start(Options{Table: 100, Hosts: true})
	r.await(100, 12)
	r.mu.Lock()
	for range maxWaiting + 1 {
		r.x.Changed(leaf(7), false)
	}
	r.x.Changed(leaf(0), false)
	r.x.Changed(leaf(11), false)
	waiting := len(r.x.targets)
	r.first, r.end = 1, 12
	r.mu.Unlock()
	if r.await(100, 13); waiting != maxWaiting {
		t.Errorf("%d targets wait", waiting)
	}
}

// Among a million leaves, some go while Linux lists the table, however often it does.
func TestComparisonEndsWhileLeavesComeAndGo(t *testing.T) {
	r := newRoot(t)
	r.end = 100
	r.open(Options{Table: 100, Hosts: true})
	defer r.x.Close()
	churn := func(f func(Mesh)) error {
		r.become(r.first+1, r.end+1)
		return r.visit(f)
	}
	for compared := false; !compared; {
		var err error
		_, compared, err = r.x.step(churn)
		must(t, err)
	}
	if r.first > 10 {
		t.Errorf("new routes have waited for %d old ones to go", r.first)
	}
	r.settle()
	r.await(100, 2+100)
}

func TestPurgesMoreThanItHolds(t *testing.T) {
	r := newRoot(t)
	r.end = 8 * pageLen
	r.open(Options{Table: 100, Hosts: true})
	defer r.x.Close()
	r.settle()
	r.end = 1
	foreign := 0
	disturb := func(f func(Mesh)) error { // Linux then begins again, and skips as many routes as it has listed.
		foreign++
		r.change(netlink.RouteAdd, leaf(-foreign), netlink.Route{Table: 100, LinkIndex: r.device})
		if len(r.x.changes) >= pageLen {
			t.Errorf("%d removals are held", len(r.x.changes))
		}
		return r.visit(f)
	}
	must(t, r.x.purge(disturb, pageLen))
	if n := len(r.routes(100)) - foreign; n != 2+1 {
		t.Errorf("%d routes are left", n)
	}
}

func TestTouchesOnlyItsOwnRoutes(t *testing.T) {
	r := newRoot(t)
	must(t, lab.Veth(lab.End{Namespace: r.Namespace, Name: "a"}, lab.End{Namespace: r.Namespace, Name: "b"}))
	other, err := r.Interface("a")
	must(t, err)
	r.change(netlink.RouteAdd, leaf(0), netlink.Route{Table: 100, LinkIndex: other.Index, Protocol: tun.RouteProtocol}) // another rplfwd's
	r.change(netlink.RouteAdd, leaf(1), netlink.Route{Table: 100, LinkIndex: r.device, Priority: 7})
	r.change(netlink.RouteAdd, leaf(9), netlink.Route{Table: 100, LinkIndex: r.device})
	r.end = 2
	stop := r.start(Options{Table: 100, Hosts: true})
	r.await(100, 3+4)
	r.change(netlink.RouteDel, dodagID, netlink.Route{Table: 100, LinkIndex: r.device})
	r.await(100, 3+4)
	r.become(0, 0)
	r.await(100, 3+2)
	stop()

	stop = r.start(Options{Table: 101})
	r.await(101, 1)
	r.await(100, 3)
	stop()
	r.start(Options{})
	r.await(101, 0)
	if !slices.ContainsFunc(r.routes(254), func(route netlink.Route) bool {
		return route.LinkIndex == r.device && route.Protocol == tun.RouteProtocol
	}) {
		t.Error("the TUN device's own route has gone")
	}
}

func TestTriesAgainWhatLinuxRefuses(t *testing.T) {
	r := newRoot(t)
	r.end = 2 * sendLen
	must(t, r.SetLink("rpl0", false))
	r.start(Options{Table: 100, Hosts: true})
	if err := <-r.reports; err == nil || !strings.Contains(err.Error(), "2001:db8:1::/64 in table 100: network is down") {
		t.Errorf("the refusal is %v", err)
	}
	must(t, r.Do(func() error { return netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: r.device}}) }))
	r.await(100, 2+2*sendLen)
	must(t, <-r.reports)
}

// The mirror of the uplink reads all routes again at each such change.
func TestExportsAreNoNewsOfRoutes(t *testing.T) {
	r := newRoot(t)
	signal := netdev.NewSignal()
	must(t, r.Do(signal.SubscribeToRoutes))
	r.end = 20 * pageLen // more than a socket holds
	r.start(Options{Table: 100, Hosts: true})
	r.await(100, 2+20*pageLen)
	if signal.Close(); len(signal.Changed()) > 0 || len(r.x.removed.Changed()) > 0 {
		t.Error("the exported routes are taken for a change")
	}
}

// settle does what Run would, without its rests, and returns how long that takes.
func (r *root) settle() time.Duration {
	began := time.Now()
	for busy := true; busy; {
		var err error
		r.x.restUntil = time.Time{}
		busy, _, err = r.x.step(r.visit)
		must(r.t, err)
		must(r.t, r.x.refusal)
	}
	return time.Since(began)
}

// slabBytes is the whole machine's.
func slabBytes(t testing.TB) float64 {
	text, err := os.ReadFile("/proc/meminfo")
	must(t, err)
	_, after, _ := strings.Cut(string(text), "\nSlab:")
	kib, err := strconv.ParseFloat(strings.Fields(after)[0], 64)
	must(t, err)
	return kib * 1024
}

func heapBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkMillionRoutes times the Exporter and Linux. Its Mesh costs next to nothing.
func BenchmarkMillionRoutes(b *testing.B) {
	const leaves, burst = 1_000_000, 50_000
	for b.Loop() {
		r := newRoot(b)
		r.end = leaves
		slab, heap := slabBytes(b), heapBytes()
		r.open(Options{Table: 100, Hosts: true})
		b.ReportMetric(r.settle().Seconds(), "s/fill")
		b.ReportMetric((slabBytes(b)-slab)/leaves, "kernel-B/route")
		b.ReportMetric((heapBytes()-heap)/leaves, "heap-B/route")
		r.x.Close()

		r.open(Options{Table: 100, Hosts: true})
		b.ReportMetric(r.settle().Seconds(), "s/restart")
		r.become(burst/2, leaves+burst/2)
		b.ReportMetric(burst/r.settle().Seconds(), "changes/s")
		r.x.Close()
		if n := len(r.routes(100)); n != 2+leaves {
			b.Fatalf("the table has %d routes", n)
		}
	}
}
