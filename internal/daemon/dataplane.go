package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"rplfwd/bpf"
	"rplfwd/fastpath"
	"rplfwd/internal/tun"
	"rplfwd/tables"
)

const modeNative = "native"

// A dataPlane is what forwards in the roles that speak RPL.
type dataPlane struct {
	xdp      *bpf.Datapath
	crews    crews
	radios   []*radioPort
	tun      *tun.Device
	fromHost *fastpath.Forwarder
	linux    hostState

	pins   *bpf.Pins // nil without a BPF file system
	pinned bool      // the pins hold this program
}

func (d *daemon) openDataPlane() error {
	d.plane = new(dataPlane)
	if err := d.openPins(); err != nil {
		return err
	}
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
	for _, step := range []func() error{d.publishPorts, d.prepareCloning, d.openTUN, d.openRadios, d.openWorkers} {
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
	if d.plane.pins != nil {
		d.plane.xdp.Succeed(d.plane.pins)
	}
	if d.tables, err = tables.NewIn(d.plane.xdp.Memory(), limits, randomSeed()); err != nil {
		return err
	}
	return d.publishPorts()
}

func (d *daemon) attach(dev *device) (err error) {
	dev.xdpMode, err = d.plane.xdp.Attach(dev.Index)
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("another XDP program has it; if that is an rplfwd's, stop it and run rplfwd unload with its file; else stop the program's owner, or run: ip link set %s xdp off (xdpgeneric off, if ip link shows that)", dev.Name)
	}
	if err != nil {
		return err
	}
	// Many drivers can send XDP frames only once they have a program.
	fresh, err := d.monitor.Refresh(dev.Device)
	if err != nil {
		return err
	}
	dev.latest, dev.MAC = fresh, fresh.MAC
	if d.silencesLinux(dev) {
		if err := d.stopAutoconfiguration(dev); err != nil && !errors.Is(err, unix.ENOENT) {
			d.log.Warn("cannot stop Linux's autoconfiguration; set accept_ra to 0", "port", dev.Name, "error", err)
		}
	}
	if d.carries(dev, func(p port) bool { return !p.Uplink }) {
		return dev.socket.HearAllGroups(dev.Device)
	}
	return nil
}

func (d *daemon) prepareCloning() error { return d.plane.xdp.SetPorts(d.tablePorts()) }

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

func (d *daemon) reportAttached(dev *device) {
	log := d.log.With("port", dev.Name)
	log.Info("attached", "xdp", dev.xdpMode, "af_xdp", d.plane.crews.socketMode(dev), "queues", dev.queues, "mtu", dev.MTU)
	if dev.Veth {
		log.Info("a Linux host behind a veth must finish its own checksums and tags; on the peer run: ethtool -K PEER tx off txvlan off")
	}
	d.reportGoOnly(dev)
}
