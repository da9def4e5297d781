package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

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

// A device is an interface that carries ports. It may be absent, and then has index 0.
// Once tasks run only the loop changes it, while followLinks waits.
type device struct {
	netdev.Device // as it was when it was taken
	latest        netdev.Device
	queues        int
	xdpMode       string
	undo          []func() error // if it came after the start

	// These are for any goroutine.
	socket *netdev.PacketSocket // nil at a registrar
	radio  *radioPort           // in place of the socket, with ZEP framing
	index  atomic.Int64

	// The interface of its name that could not be used, and why.
	refused netdev.Device
	refusal string
}

func (dev *device) present() bool { return dev.Index != 0 }

func (dev *device) become(found netdev.Device) {
	dev.Device, dev.latest, dev.queues, dev.xdpMode = found, found, 0, ""
	dev.index.Store(int64(found.Index))
}

func (d *daemon) findPorts() (err error) {
	if d.monitor, err = netdev.Open(); err != nil {
		return err
	}
	d.onClose(func() error { d.monitor.Close(); return nil })
	for i, p := range d.cfg.Ports {
		if p.ZEP {
			d.ports = append(d.ports, port{p, radioDevice(i, p)})
			continue
		}
		dev, err := d.findDevice(p.Name)
		if err != nil {
			return fmt.Errorf("port %v: %w", p, err)
		}
		d.ports = append(d.ports, port{p, dev})
	}
	mac := d.standInMAC()
	for _, dev := range d.allDevices() {
		if !dev.present() {
			dev.MAC = mac
			d.log.Warn("the port is absent: "+netdev.ErrAbsent.Error(), "port", dev.Name)
		}
	}
	return nil
}

func (d *daemon) findDevice(name string) (*device, error) {
	found, err := d.monitor.Find(name)
	if errors.Is(err, netdev.ErrAbsent) {
		found.Name = name
	} else if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(d.ports, func(p port) bool { return !p.ZEP && p.device.Name == found.Name }); i >= 0 {
		return d.ports[i].device, nil
	}
	dev := new(device)
	if dev.become(found); dev.present() {
		d.devices = append(d.devices, dev)
	}
	switch d.cfg.Signalling.Role {
	case slowpath.RoleRegistrar:
		return dev, nil
	case slowpath.RoleHost:
		dev.socket, err = netdev.OpenND(found)
	default:
		dev.socket, err = netdev.OpenSender(found)
	}
	if err == nil {
		d.onClose(dev.socket.Close)
	}
	return dev, err
}

// allDevices is d.devices and the absent ones.
func (d *daemon) allDevices() (all []*device) {
	for _, p := range d.ports {
		if !p.ZEP && !slices.Contains(all, p.device) {
			all = append(all, p.device)
		}
	}
	return all
}

// goOnly reports whether frames that XDP sends by a device could be lost.
// Generic XDP can send by any device, but a native program elsewhere cannot.
func (d *daemon) goOnly(dev *device) bool {
	return !dev.present() || !dev.latest.SendsXDP && slices.ContainsFunc(d.devices, func(other *device) bool { return other.xdpMode == modeNative })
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
		var retry <-chan time.Time
		for _, dev := range d.allDevices() {
			if err := d.refreshDevice(ctx, dev); err != nil {
				return err
			}
		}
		for _, dev := range d.allDevices() {
			if !dev.present() && d.seek(ctx, dev) {
				retry = time.After(retryInterval)
			}
		}
		if d.cfg.Signalling.Role == slowpath.RoleHost {
			if err := d.refreshAddresses(ctx, addresses); err != nil {
				return err
			}
		}
		select {
		case <-d.monitor.Changed():
		case <-retry:
			for _, dev := range d.allDevices() {
				dev.refused = netdev.Device{}
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (d *daemon) refreshDevice(ctx context.Context, dev *device) error {
	if !dev.present() {
		return nil
	}
	fresh, err := d.monitor.Refresh(dev.Device)
	switch {
	case errors.Is(err, netdev.ErrAbsent):
		d.log.Warn("the interface has gone", "port", dev.Name)
		return d.do(ctx, func(e *slowpath.Engine) error { d.unplug(e, dev); return nil })
	case err != nil:
		return fmt.Errorf("read %s: %w", dev.Name, err)
	}
	return d.do(ctx, func(e *slowpath.Engine) error { return d.deviceChanged(e, dev, fresh) })
}

func (d *daemon) deviceChanged(e *slowpath.Engine, dev *device, fresh netdev.Device) error {
	old := dev.latest
	dev.latest = fresh
	if fresh == old || d.tables == nil {
		return nil
	}
	log := d.log.With("port", dev.Name)
	if d.plane != nil && fresh.MTU != old.MTU {
		if err := checkMTU(fresh); err != nil {
			log.Warn(err.Error())
		}
	}
	if fresh.SendsXDP != old.SendsXDP {
		d.reportGoOnly(dev)
	}
	dev.MAC = fresh.MAC
	err := d.publishPorts()
	if fresh.Up != old.Up || fresh.MAC != old.MAC {
		log.Info("link changed", "up", fresh.Up, "mac", fresh.MAC)
		d.tellSlowPath(e, dev)
	}
	return err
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
