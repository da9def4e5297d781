package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/tun"
	"rplfwd/slowpath"
)

// retryInterval separates attempts at a change that Linux has refused.
const retryInterval = 5 * time.Second

func (d *daemon) openTUN() (err error) {
	p := d.plane
	if p.tun, err = tun.Open(d.cfg.TUN); err != nil {
		return err
	}
	d.onClose(p.tun.Close)
	p.fromHost = fastpath.NewForwarder(d.tables, &d.sink)
	p.linux = hostState{claims: map[claim]int{}, changed: make(chan struct{}, 1)}
	p.linux.changed <- struct{}{} // A device that has persisted may have too much.
	d.addTask(func(ctx context.Context) error { return interruptible(ctx, d.readTUN, p.tun.Interrupt) })
	d.addTask(d.configureTUN)
	return nil
}

func (d *daemon) readTUN() error {
	buf := make([]byte, 1<<16) // whatever MTU the device is given
	for {
		packet, err := d.plane.tun.Read(buf)
		if err != nil {
			return fmt.Errorf("read the TUN device: %w", err)
		}
		d.plane.fromHost.SetTime(d.now())
		d.plane.fromHost.FromHost(packet)
	}
}

// configureTUN is a task, so that the loop never waits for netlink.
func (d *daemon) configureTUN(ctx context.Context) error {
	state := &d.plane.linux
	var retry <-chan time.Time
	for {
		select {
		case <-state.changed:
		case <-retry:
		case <-ctx.Done():
			return nil
		}
		addresses, routes, version := state.snapshot()
		if err := d.plane.tun.Configure(addresses, routes); err != nil {
			d.log.Warn("configuring the TUN device", "error", err)
			retry = time.After(retryInterval)
		}
		state.markApplied(version)
	}
}

// A claim is an address that the TUN device should have, or a route into it.
type claim struct {
	address netip.Addr
	route   netip.Prefix
}

// A hostState is what the slow path's notices ask of the TUN device.
type hostState struct {
	changed chan struct{}

	mu     sync.Mutex
	claims map[claim]int // by how many notices
	// Versions count changes. own is that of the last one to this node's own
	// addresses or way out.
	version, own, applied uint64
}

func (s *hostState) follow(n slowpath.Notice) {
	s.mu.Lock()
	defer s.mu.Unlock()
	by := 1
	if n.Kind == slowpath.AddressDown || n.Kind == slowpath.RouterDown || n.Kind == slowpath.PrefixDown {
		by = -1
	}
	s.version++
	switch n.Kind {
	case slowpath.AddressUp, slowpath.AddressDown:
		s.own = s.version
		s.count(claim{address: n.Addr}, by)
		s.count(claim{route: n.Prefix.Masked()}, by)
	case slowpath.RouterUp, slowpath.RouterDown:
		s.own = s.version
		s.count(claim{route: netip.PrefixFrom(netip.IPv6Unspecified(), 0)}, by)
	case slowpath.PrefixUp, slowpath.PrefixDown:
		s.count(claim{route: n.Prefix.Masked()}, by)
	}
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

func (s *hostState) count(c claim, by int) {
	if s.claims[c] += by; s.claims[c] <= 0 {
		delete(s.claims, c)
	}
}

func (s *hostState) snapshot() (addresses []netip.Addr, routes []netip.Prefix, version uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.claims {
		if c.address.IsValid() {
			addresses = append(addresses, c.address)
		}
		if c.route.IsValid() {
			routes = append(routes, c.route)
		}
	}
	return addresses, routes, s.version
}

func (s *hostState) markApplied(version uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.applied = version
}

// settled reports whether Linux has been given the node's own addresses.
func (s *hostState) settled() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.applied >= s.own
}
