package daemon

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"rplfwd/internal/netdev"
	"rplfwd/slowpath"
)

// openGroups has the node subscribe to what its Linux listens to, and a root
// listen on its uplink to what its mesh does.
func (d *daemon) openGroups() error {
	if d.tables == nil {
		return nil
	}
	if d.plane != nil {
		tun := d.listeningDevices()[0]
		if err := d.monitor.PreferForGroups(tun); err != nil {
			return err
		}
		removers, err := d.addAnycast(tun)
		for _, remove := range removers {
			d.onLeave(remove)
		}
		if err != nil {
			return err
		}
	}
	watch, err := netdev.WatchGroups()
	if err != nil {
		return err
	}
	d.onClose(func() error { watch.Close(); return nil })
	d.addTask(func(ctx context.Context) error { return d.followGroups(ctx, watch) })
	if i := slices.IndexFunc(d.ports, func(p port) bool { return p.Uplink }); i >= 0 {
		d.addTask(func(ctx context.Context) error { return d.reportGroups(ctx, d.ports[i]) })
	}
	return nil
}

// addAnycast gives a device the configured anycast addresses. A prefix is for
// the operator to route.
func (d *daemon) addAnycast(dev netdev.Device) (removers []func() error, err error) {
	for _, target := range d.cfg.Signalling.Anycast {
		if !target.IsSingleIP() {
			continue
		}
		remove, err := d.monitor.AddAnycast(dev, target.Addr())
		if err != nil {
			return removers, err
		}
		removers = append(removers, remove)
	}
	return removers, nil
}

// listeningDevices returns, by port, where applications join groups. Once tasks
// run, only the loop may call it.
func (d *daemon) listeningDevices() []netdev.Device {
	if d.plane != nil {
		return []netdev.Device{{Name: d.cfg.TUN, Index: d.plane.tun.Index()}}
	}
	var devices []netdev.Device
	for _, p := range d.ports {
		devices = append(devices, p.device.Device)
	}
	return devices
}

func (d *daemon) followGroups(ctx context.Context, watch *netdev.GroupWatch) error {
	subscribed := follower{
		log: d.log, refusal: "cannot subscribe",
		add:    func(e *slowpath.Engine, a portAddress) error { return e.Subscribe(a.port, single(a.addr)) },
		remove: func(e *slowpath.Engine, a portAddress) { e.Unsubscribe(a.port, single(a.addr)) },
	}
	for {
		joined, err := watch.Read()
		if err != nil {
			return err
		}
		err = d.do(ctx, func(e *slowpath.Engine) error {
			var present []portAddress
			for port, dev := range d.listeningDevices() {
				for _, group := range joined[dev.Index] {
					present = append(present, portAddress{port, group})
				}
			}
			subscribed.update(e, present)
			return nil
		})
		if err != nil || !watch.Wait(ctx.Done()) {
			return err
		}
	}
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// meshGroups holds the groups that a root's mesh wants from outside.
type meshGroups struct {
	changed chan struct{} // they have, or the uplink's device has

	mu     sync.Mutex
	wanted map[netip.Addr]bool
}

func newMeshGroups() *meshGroups {
	return &meshGroups{changed: make(chan struct{}, 1), wanted: map[netip.Addr]bool{}}
}

func (g *meshGroups) follow(n slowpath.Notice) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.wanted[n.Addr] = true; n.Kind == slowpath.GroupDown {
		delete(g.wanted, n.Addr)
	}
	g.signal()
}

func (g *meshGroups) signal() {
	select {
	case g.changed <- struct{}{}:
	default:
	}
}

func (g *meshGroups) snapshot() map[netip.Addr]bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return maps.Clone(g.wanted)
}

// reportGroups joins the mesh's groups on an uplink, so that Linux reports them
// there by MLD (RFC 9010 §10).
func (d *daemon) reportGroups(ctx context.Context, uplink port) error {
	var memberships netdev.Memberships
	defer memberships.Close()
	var retry <-chan time.Time
	for {
		select {
		case <-d.meshGroups.changed:
		case <-retry:
		case <-ctx.Done():
			return nil
		}
		var dev netdev.Device
		if err := d.do(ctx, func(*slowpath.Engine) error { dev = uplink.device.Device; return nil }); err != nil {
			return err
		}
		index, err := d.monitor.IndexOfVLAN(dev, uplink.VLAN)
		if err == nil {
			err = memberships.Set(index, d.meshGroups.snapshot())
		}
		if err != nil {
			d.log.Warn("cannot report the mesh's groups", "port", uplink.Port, "error", err)
			retry = time.After(retryInterval)
		}
	}
}
