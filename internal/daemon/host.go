package daemon

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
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
		d.logNotice(slog.LevelWarn, err.Error())
	}
}

// hostAddresses tells the slow path of the addresses that come and go.
type hostAddresses struct {
	d     *daemon
	known map[portAddress]bool // whether the slow path took it
}

type portAddress struct {
	port int
	addr netip.Addr
}

func (h *hostAddresses) refresh(ctx context.Context) error {
	var present []portAddress
	fresh := map[portAddress]bool{}
	for i, p := range h.d.ports {
		addresses, err := h.d.monitor.Addresses(p.device.Device)
		if err != nil {
			return err
		}
		for _, addr := range addresses {
			present = append(present, portAddress{i, addr})
			fresh[portAddress{i, addr}] = false
		}
	}
	return h.d.do(ctx, func(e *slowpath.Engine) error {
		for a, taken := range h.known {
			if _, stays := fresh[a]; taken && !stays {
				e.RemoveAddress(a.addr)
			}
		}
		for _, a := range present {
			err := e.AddAddress(a.port, a.addr)
			if _, seen := h.known[a]; err != nil && !seen {
				h.d.logNotice(slog.LevelWarn, fmt.Sprintf("cannot register %v: %v", a.addr, err))
			}
			fresh[a] = err == nil
		}
		h.known = fresh
		return nil
	})
}
