package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

var must = labtest.Must

// newRegistrar returns a daemon that has its loop and control socket, and
// nothing of the kernel's. Its tasks run once start is called.
func newRegistrar(t testing.TB) (d *daemon, start func() context.Context) {
	t.Chdir(t.TempDir())
	cfg, err := config.Parse("test", []byte("role = 'registrar'\nsocket = 's'\nstate_dir = 'state'\npin_dir = 'pins'\nlimits.registry = 1_000_000\nregistration.peers = ['2001:db8::/32']"))
	must(t, err)
	d = newDaemon(cfg, slog.New(slog.DiscardHandler))
	listen(t, d)
	must(t, d.startNode())
	return d, func() context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
		done := make(chan error)
		go func() { done <- d.runTasks(ctx) }()
		t.Cleanup(func() { cancel(); must(t, <-done) })
		return ctx
	}
}

func listen(t testing.TB, d *daemon) {
	server, err := control.Listen(d.cfg.Socket)
	must(t, err)
	d.serve(server)
}

func controlEvent(icmpType uint8) fastpath.Event {
	from := netip.MustParseAddr("fe80::1")
	return fastpath.Event{Kind: fastpath.EventControl, Packet: wire.ICMPPacket(from, from, 255, []byte{icmpType, 0, 0, 0})}
}

func TestFloodsFillOnlyTheirOwnQueue(t *testing.T) {
	const icmpRPL = 155
	d, start := newRegistrar(t)
	fromLeaf := controlEvent(icmpRPL)
	fromLeaf.FromLeaf = true
	for range queueLen + 10 {
		d.sink.Notify(fastpath.Event{Kind: fastpath.EventRankError})
		d.sink.Notify(controlEvent(nd.TypeNS))
	}
	d.sink.Notify(fromLeaf)
	d.sink.Notify(controlEvent(icmpRPL))
	d.sink.Notify(controlEvent(nd.TypeDAR))
	if queued := len(d.sink.routing.jobs); queued != 2 {
		t.Errorf("%d routing messages are queued, want 2", queued)
	}
	backlog := make(chan int, 1)
	d.sink.routing.offer(func(time.Duration) { backlog <- len(d.sink.incidents.jobs) })

	ctx := start()
	if left := <-backlog; left < queueLen/2 {
		t.Errorf("a routing message waited for %d of the flood", queueLen-left)
	}
	counters, err := control.Show(ctx, "s", control.TopicCounters)
	must(t, err)
	for name, count := range map[string]uint64{"incident_queue_full": 10, "discovery_queue_full": 11} {
		if !slices.Contains(counters, control.Counter{Source: control.SourceLost, Name: name, Count: count}) {
			t.Errorf("%s is not %d in %v", name, count, counters)
		}
	}
}

func TestSharedPrefixStaysUntilItsLastAddressGoes(t *testing.T) {
	s := hostState{claims: map[claim]int{}}
	prefix := netip.MustParsePrefix("2001:db8::/64")
	first := prefix.Addr().Next()
	s.follow(slowpath.Notice{Kind: slowpath.AddressUp, Addr: first, Prefix: prefix})
	s.follow(slowpath.Notice{Kind: slowpath.AddressUp, Addr: first.Next(), Prefix: prefix})
	s.follow(slowpath.Notice{Kind: slowpath.AddressDown, Addr: first.Next(), Prefix: prefix})
	addresses, routes, version := s.snapshot()
	if !slices.Equal(addresses, []netip.Addr{first}) || !slices.Equal(routes, []netip.Prefix{prefix}) || s.settled() {
		t.Errorf("addresses %v, routes %v, settled %v", addresses, routes, s.settled())
	}
	s.markApplied(version)
	s.follow(slowpath.Notice{Kind: slowpath.PrefixUp, Prefix: netip.MustParsePrefix("2001:db8:7::/48")})
	if !s.settled() {
		t.Error("another node's prefix makes this one unready")
	}
}
