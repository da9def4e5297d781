package daemon

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"rplfwd/fastpath"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// openHost sets up the agent of an ordinary Linux host. Linux keeps its ports:
// the agent gets a copy of their ND, and registers the addresses that Linux has.
func (d *daemon) openHost() (err error) {
	if d.tables, err = tables.New(d.cfg.TableLimits(), randomSeed()); err != nil {
		return err
	}
	for _, dev := range d.allDevices() {
		name := dev.Name
		d.addTask(func(ctx context.Context) error {
			return interruptible(ctx, func() error { return d.readND(dev, name) }, dev.socket.Interrupt)
		})
		if dev.Veth {
			d.log.Info("behind a veth, TCP and UDP need finished checksums; run: ethtool -K "+dev.Name+" tx off", "port", dev.Name)
		}
		if err := d.keepAddresses(dev); err != nil {
			return err
		}
	}
	return d.publishPorts()
}

// keepAddresses is addAddresses until the daemon stops.
func (d *daemon) keepAddresses(dev *device) error {
	removers, err := d.addAddresses(dev)
	for _, remove := range removers {
		d.onClose(remove)
	}
	return err
}

// addAddresses gives a host's first port the addresses of the configuration.
func (d *daemon) addAddresses(dev *device) (removers []func() error, err error) {
	if dev != d.ports[0].device || !dev.present() {
		return nil, nil
	}
	removers, err = d.addAnycast(dev.Device)
	if in := d.cfg.Signalling.Instances; err == nil && len(in) > 0 && in[0].Address.IsValid() {
		var remove func() error
		if remove, err = d.monitor.AddAddress(dev.Device, in[0].Address); err == nil {
			removers = append(removers, remove)
		}
	}
	return removers, err
}

func (d *daemon) readND(dev *device, name string) error {
	buf := make([]byte, fastpath.MaxFrameLen)
	for {
		frame, err := dev.socket.Receive(buf)
		if err != nil {
			return fmt.Errorf("port %s: %w", name, err)
		}
		if q := &d.sink.discovery; !q.full() {
			frame := bytes.Clone(frame)
			q.offer(func(now time.Duration) { d.node.Input(now, dev.Index, frame) })
		}
	}
}

// steerHost has Linux send by a router that holds the host's registrations. Any
// other that advertises itself would refuse the host's packets.
func (d *daemon) steerHost(n slowpath.Notice) {
	switch router := (portAddress{n.Link.Port, n.Addr}); n.Kind {
	case slowpath.RouterUp:
		d.routers = append(d.routers, router)
		d.preferRouter(router, true)
	case slowpath.RouterDown:
		d.routers = slices.DeleteFunc(d.routers, func(other portAddress) bool { return other == router })
		d.preferRouter(router, false)
	}
}

func (d *daemon) preferRouter(router portAddress, prefer bool) {
	dev := d.ports[router.port].device
	if !dev.present() {
		return
	}
	if err := d.monitor.PreferRouter(dev.Device, router.addr, prefer); err != nil {
		d.log.Warn("cannot steer Linux", "port", dev.Name, "error", err)
	}
}

// mendHost puts back the addresses and routes that Linux drops when an interface is
// taken down, however briefly. What removes them at the end stays valid.
func (d *daemon) mendHost() {
	if dev := d.ports[0].device; dev.latest.Up {
		if _, err := d.addAddresses(dev); err != nil {
			d.log.Warn("cannot restore the addresses", "port", dev.Name, "error", err)
		}
	}
	for _, router := range d.routers {
		d.preferRouter(router, true)
	}
}

func (d *daemon) addressFollower() *follower {
	return &follower{
		log: d.log, refusal: "cannot register",
		add:    func(e *slowpath.Engine, a portAddress) error { return e.AddAddress(a.port, a.addr) },
		remove: func(e *slowpath.Engine, a portAddress) { e.RemoveAddress(a.addr) },
	}
}

// refreshAddresses has a host register the unicast addresses that its ports have now.
func (d *daemon) refreshAddresses(ctx context.Context, registered *follower) error {
	var present []portAddress
	for i, p := range d.ports {
		if !p.device.present() {
			continue
		}
		addresses, err := d.monitor.Addresses(p.device.Device)
		if err != nil {
			return err
		}
		for _, addr := range addresses {
			if !slices.Contains(d.cfg.Signalling.Anycast, single(addr)) {
				present = append(present, portAddress{i, addr})
			}
		}
	}
	return d.do(ctx, func(e *slowpath.Engine) error {
		d.mendHost()
		registered.update(e, present)
		return nil
	})
}
