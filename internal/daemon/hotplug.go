package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/netdev"
	"rplfwd/internal/wire"
	"rplfwd/slowpath"
)

// This file is how a port does without its interface, and takes it when it appears.

// awaitIdentity waits until a node has a mesh port to form its address and ROVR from.
// A root has its address already. Meanwhile the control socket says what is missing.
func awaitIdentity(ctx context.Context, cfg *config.Config, log *slog.Logger) error {
	if role := cfg.Signalling.Role; role == slowpath.RoleRoot || role == slowpath.RoleRegistrar || cfg.Ports[0].ZEP {
		return nil
	}
	monitor, err := netdev.Open()
	if err != nil {
		return err
	}
	defer monitor.Close()
	exists := func(p config.Port) bool {
		_, err := monitor.Find(p.Name)
		return !p.ZEP && !errors.Is(err, netdev.ErrAbsent)
	}
	if slices.ContainsFunc(cfg.Ports, exists) {
		return nil
	}
	server, err := control.Listen(cfg.Socket)
	if err != nil {
		return err
	}
	ports := strings.Join(cfg.Subjects(config.OfPort), ", ")
	log.Warn("waiting for a port: "+netdev.ErrAbsent.Error(), "port", ports)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer server.Close()
	serving.Go(func() {
		server.Serve(ctx, func(context.Context, control.Request, *control.Rows) error {
			return fmt.Errorf("the daemon is waiting for the interface of a port: %s", ports)
		})
	})
	for ctx.Err() == nil && !slices.ContainsFunc(cfg.Ports, exists) {
		select {
		case <-monitor.Changed():
		case <-ctx.Done():
		}
	}
	return nil
}

// standInMAC returns the link address of the ports that are absent at the start. The
// slow path takes the first mesh port's for the node's identity.
func (d *daemon) standInMAC() wire.LinkAddr {
	if i := slices.IndexFunc(d.ports, func(p port) bool { return !p.Uplink && !p.ZEP && p.device.present() }); i >= 0 {
		return d.ports[i].device.MAC
	}
	const locallyAdministered = 0x02
	mac := [wire.MACLen]byte{locallyAdministered}
	rand.Read(mac[1:])
	return wire.LinkAddrFrom6(mac)
}

// seek takes the interface of an absent device, if it has appeared. It reports whether
// one is there and cannot be used.
func (d *daemon) seek(ctx context.Context, dev *device) (refused bool) {
	found, err := d.monitor.Find(dev.Name)
	if errors.Is(err, netdev.ErrAbsent) {
		return false
	}
	if err == nil && found == dev.refused {
		return true // Trying causes changes of its own.
	}
	if err == nil {
		err = d.do(ctx, func(e *slowpath.Engine) error { return d.plug(e, dev, found) })
	}
	if err == nil || ctx.Err() != nil {
		dev.refusal = ""
		return false
	}
	if dev.refused = found; dev.refusal != err.Error() {
		dev.refusal = err.Error()
		d.log.Error("cannot use the interface", "port", dev.Name, "error", err)
	}
	return true
}

// plug sets a device up as the start does. If that fails, it is absent as before.
func (d *daemon) plug(e *slowpath.Engine, dev *device, found netdev.Device) error {
	if slices.ContainsFunc(d.devices, func(other *device) bool { return other.Index == found.Index }) {
		return errors.New("it is that of another port, under a new name")
	}
	found.Name = dev.Name // which may be one of its other names
	dev.become(found)
	d.devices = append(d.devices, dev)
	lasting := len(d.closers)
	err := d.setUpLate(dev)
	dev.undo, d.closers = slices.Clone(d.closers[lasting:]), d.closers[:lasting]
	if err != nil {
		d.unplug(e, dev)
		return err
	}
	d.log.Info("the interface has appeared", "port", dev.Name)
	err = d.portsChanged()
	d.tellSlowPath(e, dev)
	return err
}

func (d *daemon) setUpLate(dev *device) error {
	if d.tables == nil {
		return nil
	}
	if err := dev.socket.Bind(dev.Device); err != nil {
		return err
	}
	if d.plane == nil {
		return d.keepAddresses(dev)
	}
	// The tables name the device last, so XDP leaves its frames alone until then.
	for _, step := range []func(*device) error{d.inspect, d.attach, d.employ} {
		if err := step(dev); err != nil {
			return err
		}
	}
	d.reportAttached(dev)
	return d.prepareCloning()
}

// unplug makes a device absent.
func (d *daemon) unplug(e *slowpath.Engine, dev *device) {
	index := dev.Index
	dev.become(netdev.Device{Name: dev.Name, MAC: dev.MAC})
	d.devices = slices.DeleteFunc(d.devices, func(other *device) bool { return other == dev })
	d.tellSlowPath(e, dev)
	err := d.portsChanged()
	if d.plane != nil {
		err = errors.Join(err, d.plane.crews.release(dev), d.plane.xdp.Detach(index))
	}
	if err != nil {
		d.log.Warn("cleaning up", "port", dev.Name, "error", err)
	}
	_ = dev.release() // What there was to restore has gone with the interface, as a rule.
}

// release undoes what plug has changed in Linux.
func (dev *device) release() (err error) {
	for _, undo := range slices.Backward(dev.undo) {
		err = errors.Join(err, undo())
	}
	dev.undo = nil
	return err
}

// tellSlowPath gives the ports of a device its link address and state, by way of down.
func (d *daemon) tellSlowPath(e *slowpath.Engine, dev *device) {
	for i, p := range d.ports {
		if p.device == dev {
			e.SetPortUp(i, false)
			e.SetPortAddr(i, dev.MAC)
			e.SetPortUp(i, dev.latest.Up)
		}
	}
}

// portsChanged tells all that knows a port by its device's index.
func (d *daemon) portsChanged() error {
	if d.tables == nil {
		return nil
	}
	d.node.SetPorts(d.tablePorts())
	if d.mirror != nil {
		d.mirror.SetPorts(d.tablePorts())
		d.meshGroups.signal()
	}
	return d.publishPorts()
}

// onLeaveDevice is onLeave for what also ends when a device goes.
func (d *daemon) onLeaveDevice(dev *device, undo func() error) {
	d.onClose(func() error {
		if d.outlives() && dev.present() {
			return nil
		}
		return undo()
	})
}
