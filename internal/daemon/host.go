package daemon

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/netdev"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// openHost sets up the agent of an ordinary Linux host. Linux keeps its ports:
// the agent gets a copy of their ND, and registers the addresses that Linux has.
func (d *daemon) openHost() (err error) {
	if d.tables, err = tables.New(d.cfg.TableLimits(), randomSeed()); err != nil {
		return err
	}
	for _, dev := range d.devices {
		if dev.socket, err = netdev.OpenND(dev.Device); err != nil {
			return fmt.Errorf("port %s: %w", dev.Name, err)
		}
		d.onClose(dev.socket.Close)
		d.addTask(func(ctx context.Context) error {
			return interruptible(ctx, func() error { return d.readND(dev) }, dev.socket.Interrupt)
		})
		if dev.Veth {
			d.log.Info("behind a veth, TCP and UDP need finished checksums; run: ethtool -K "+dev.Name+" tx off", "port", dev.Name)
		}
	}
	for _, in := range d.cfg.Signalling.Instances {
		if !in.Address.IsValid() {
			continue
		}
		remove, err := d.monitor.AddAddress(d.devices[0].Device, in.Address)
		if err != nil {
			return err
		}
		d.onClose(remove)
	}
	if err := d.addAnycast(d.devices[0].Device); err != nil {
		return err
	}
	return d.publishPorts()
}

func (d *daemon) readND(dev *device) error {
	buf := make([]byte, fastpath.MaxFrameLen)
	for {
		frame, err := dev.socket.Receive(buf)
		if err != nil {
			return fmt.Errorf("port %s: %w", dev.Name, err)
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
	if n.Kind != slowpath.RouterUp && n.Kind != slowpath.RouterDown {
		return
	}
	if err := d.monitor.PreferRouter(d.ports[n.Link.Port].device.Device, n.Addr, n.Kind == slowpath.RouterUp); err != nil {
		d.log.Warn("cannot steer Linux", "error", err)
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
	return d.do(ctx, func(e *slowpath.Engine) error { registered.update(e, present); return nil })
}
