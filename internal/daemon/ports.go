package daemon

import (
	"context"
	"fmt"
	"slices"

	"rplfwd/fastpath"
	"rplfwd/internal/config"
	"rplfwd/internal/netdev"
	"rplfwd/internal/wire"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// maxMTU is what the Go loop's buffers hold, with a VLAN tag.
const maxMTU = fastpath.MaxFrameLen - wire.EthernetLen - wire.VLANTagLen

// A port is an entry of the configuration. Those of one device differ in VLAN.
type port struct {
	config.Port
	device *device
}

// A device is an interface that carries ports.
type device struct {
	netdev.Device // as it was at the start
	socket        *netdev.PacketSocket
	queues        int
	xdpMode       string

	latest netdev.Device // belongs to the loop
}

func (d *daemon) findPorts() (err error) {
	if d.monitor, err = netdev.Open(); err != nil {
		return err
	}
	d.onClose(func() error { d.monitor.Close(); return nil })
	for _, p := range d.cfg.Ports {
		found, err := d.monitor.Find(p.Name)
		if err != nil {
			return fmt.Errorf("port %v: %w", p, err)
		}
		i := slices.IndexFunc(d.devices, func(dev *device) bool { return dev.Index == found.Index })
		if i < 0 {
			i, d.devices = len(d.devices), append(d.devices, &device{Device: found, latest: found})
		}
		d.ports = append(d.ports, port{p, d.devices[i]})
	}
	return nil
}

// goOnly reports whether frames that XDP sends by a device could be lost.
// Generic XDP can send by any device, but a native program elsewhere cannot.
func (d *daemon) goOnly(dev *device) bool {
	return !dev.latest.SendsXDP && slices.ContainsFunc(d.devices, func(other *device) bool { return other.xdpMode == modeNative })
}

func (d *daemon) tablePorts() []tables.Port {
	ports := make([]tables.Port, len(d.ports))
	for i, p := range d.ports {
		ports[i] = tables.Port{
			Ifindex: p.device.Index,
			VLAN:    p.VLAN,
			Addr:    p.device.MAC,
			MTU:     min(max(p.device.latest.MTU, wire.MinMTU), maxMTU),
			Uplink:  p.Uplink,
			LoWPAN:  p.LoWPAN,
			GoOnly:  d.goOnly(p.device),
		}
	}
	return ports
}

// publishPorts gives the tables the ports and options. Once tasks run, only the
// loop may call it.
func (d *daemon) publishPorts() error {
	d.tables.Writer().SetOptions(d.options)
	return d.tables.Writer().SetPorts(d.tablePorts())
}

// followLinks keeps the tables and the slow path up to date with the devices,
// and a host's slow path with their addresses.
func (d *daemon) followLinks(ctx context.Context) error {
	addresses := d.addressFollower()
	for {
		if err := d.refreshDevices(ctx); err != nil {
			return err
		}
		if d.cfg.Signalling.Role == slowpath.RoleHost {
			if err := d.refreshAddresses(ctx, addresses); err != nil {
				return err
			}
		}
		select {
		case <-d.monitor.Changed():
		case <-ctx.Done():
			return nil
		}
	}
}

func (d *daemon) refreshDevices(ctx context.Context) error {
	for _, dev := range d.devices {
		fresh, err := d.monitor.Refresh(dev.Device)
		if err != nil {
			return fmt.Errorf("read %s: %w", dev.Name, err)
		}
		if err := d.do(ctx, func(e *slowpath.Engine) error { return d.deviceChanged(e, dev, fresh) }); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) deviceChanged(e *slowpath.Engine, dev *device, fresh netdev.Device) error {
	old := dev.latest
	dev.latest = fresh
	if fresh == old || d.tables == nil {
		return nil
	}
	log := d.log.With("port", dev.Name)
	if fresh.MAC != old.MAC && fresh.MAC != dev.MAC {
		log.Warn("the MAC address has changed; restart rplfwd to use it", "mac", fresh.MAC)
	}
	if d.plane != nil && fresh.MTU != old.MTU {
		if err := checkMTU(fresh); err != nil {
			log.Warn(err.Error())
		}
	}
	if fresh.SendsXDP != old.SendsXDP {
		d.reportGoOnly(dev)
	}
	if fresh.Up != old.Up {
		log.Info("link changed", "up", fresh.Up)
		for i, p := range d.ports {
			if p.device == dev {
				e.SetPortUp(i, fresh.Up)
			}
		}
	}
	return d.publishPorts()
}

func checkMTU(dev netdev.Device) error {
	if dev.MTU < wire.MinMTU || dev.MTU > maxMTU {
		return fmt.Errorf("the MTU is %d, and rplfwd needs %d to %d; run: ip link set %s mtu 1500", dev.MTU, wire.MinMTU, maxMTU, dev.Name)
	}
	return nil
}

func (d *daemon) reportGoOnly(dev *device) {
	if !d.goOnly(dev) {
		return
	}
	cause := "its driver cannot send XDP frames"
	if dev.Veth {
		cause = "its peer is not known to take XDP frames; on the peer, with Linux 6.3 or later, run: ethtool -K PEER gro on"
	}
	d.log.Warn("frames leave by the Go loop, which is slower: "+cause, "port", dev.Name)
}
