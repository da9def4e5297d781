package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"rplfwd/bpf"
	"rplfwd/fastpath"
	"rplfwd/internal/netdev"
	"rplfwd/internal/tun"
	"rplfwd/tables"
)

const modeNative = "native"

// A dataPlane is what forwards in the roles that speak RPL.
type dataPlane struct {
	xdp      *bpf.Datapath
	workers  []*fastpath.Worker // by queue
	tun      *tun.Device
	fromHost *fastpath.Forwarder
	linux    hostState
}

func (d *daemon) openDataPlane() error {
	d.plane = new(dataPlane)
	for _, dev := range d.devices {
		if err := d.inspect(dev); err != nil {
			return fmt.Errorf("port %s: %w", dev.Name, err)
		}
	}
	if err := d.openTables(); err != nil {
		return err
	}
	for _, dev := range d.devices {
		if err := d.attach(dev); err != nil {
			return fmt.Errorf("port %s: %w", dev.Name, err)
		}
	}
	for _, step := range []func() error{d.publishPorts, d.openTUN, d.openWorkers} {
		if err := step(); err != nil {
			return err
		}
	}
	for _, dev := range d.devices {
		d.reportAttached(dev)
	}
	return nil
}

// inspect refuses a device that cannot work, before anything is changed.
func (d *daemon) inspect(dev *device) error {
	if err := checkMTU(dev.Device); err != nil {
		return err
	}
	hardware, err := dev.Hardware()
	if err != nil {
		return err
	}
	if dev.queues = hardware.Queues; dev.queues > bpf.MaxQueues {
		return fmt.Errorf("it has %d queues; run: ethtool -L %s combined %d", dev.queues, dev.Name, bpf.MaxQueues)
	}
	if hardware.StripsVLAN {
		advice := "the NIC strips VLAN tags, so tagged frames look untagged; run: ethtool -K " + dev.Name + " rxvlan off"
		if d.carries(dev, func(p port) bool { return p.VLAN != 0 }) {
			return errors.New(advice)
		}
		d.log.Warn(advice, "port", dev.Name)
	}
	return nil
}

func (d *daemon) carries(dev *device, match func(port) bool) bool {
	return slices.ContainsFunc(d.ports, func(p port) bool { return p.device == dev && match(p) })
}

func (d *daemon) openTables() (err error) {
	limits := d.cfg.TableLimits()
	if d.plane.xdp, err = bpf.Load(limits); err != nil {
		return err
	}
	d.onClose(d.plane.xdp.Close)
	if d.tables, err = tables.NewIn(d.plane.xdp.Memory(), limits, randomSeed()); err != nil {
		return err
	}
	return d.publishPorts()
}

func (d *daemon) attach(dev *device) (err error) {
	if dev.socket, err = netdev.OpenSender(dev.Device); err != nil {
		return err
	}
	d.onClose(dev.socket.Close)
	dev.xdpMode, err = d.plane.xdp.Attach(dev.Index)
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("another XDP program has it; stop that, or run: ip link set %s xdp off", dev.Name)
	}
	if err != nil {
		return err
	}
	// Many drivers can send XDP frames only once they have a program.
	if dev.latest, err = d.monitor.Refresh(dev.Device); err != nil {
		return err
	}
	if d.carries(dev, func(p port) bool { return !p.Uplink && p.VLAN == 0 }) {
		// Linux hears nothing here now. Left alone it would go on soliciting
		// routers, and routing by those that it heard before.
		if restore, err := d.monitor.StopAutoconfiguration(dev.Device); err == nil {
			d.onClose(restore)
		} else if !errors.Is(err, unix.ENOENT) {
			d.log.Warn("cannot stop Linux's autoconfiguration; set accept_ra to 0", "port", dev.Name, "error", err)
		}
	}
	if d.carries(dev, func(p port) bool { return !p.Uplink }) {
		return dev.socket.HearAllGroups(dev.Device)
	}
	return nil
}

// openWorkers gives each queue number a worker, for all devices that have it.
func (d *daemon) openWorkers() error {
	for queue := 0; ; queue++ {
		var ifindexes []int
		for _, dev := range d.devices {
			if queue < dev.queues {
				ifindexes = append(ifindexes, dev.Index)
			}
		}
		if len(ifindexes) == 0 {
			return nil
		}
		worker, err := fastpath.NewWorker(d.tables, &d.sink, queue, ifindexes)
		if err != nil {
			return err
		}
		d.onClose(worker.Close)
		d.plane.workers = append(d.plane.workers, worker)
		for i, p := range d.ports {
			if queue >= p.device.queues {
				continue
			}
			if err := d.plane.xdp.SetSocket(i, queue, worker.FD(p.device.Index)); err != nil {
				return fmt.Errorf("port %v: %w", p.Port, err)
			}
		}
		d.addTask(func(ctx context.Context) error { return interruptible(ctx, worker.Run, worker.Stop) })
	}
}

// interruptible calls run, and interrupt when ctx ends. It returns once both have.
func interruptible(ctx context.Context, run func() error, interrupt func()) error {
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() { interrupt(); close(interrupted) })
	err := run()
	if !stop() {
		<-interrupted
	}
	return err
}

// socketMode names the AF_XDP mode of a device: the worst of its queues'.
func (p *dataPlane) socketMode(dev *device) string {
	if slices.ContainsFunc(p.workers[:dev.queues], func(w *fastpath.Worker) bool { return !w.ZeroCopy() }) {
		return "copy"
	}
	return "zero-copy"
}

func (d *daemon) reportAttached(dev *device) {
	log := d.log.With("port", dev.Name)
	log.Info("attached", "xdp", dev.xdpMode, "af_xdp", d.plane.socketMode(dev), "queues", dev.queues, "mtu", dev.MTU)
	if dev.Veth {
		log.Info("a Linux host behind a veth must finish its own checksums and tags; on the peer run: ethtool -K PEER tx off txvlan off")
	}
	d.reportGoOnly(dev)
}
