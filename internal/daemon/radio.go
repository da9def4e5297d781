package daemon

import (
	"context"
	"fmt"

	"rplfwd/fastpath"
	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/netdev"
	"rplfwd/internal/radio"
	"rplfwd/tables"
)

// A radioPort is a port with ZEP framing, and the Forwarder of what it receives.
type radioPort struct {
	*radio.Port
	name      string
	forwarder *fastpath.Forwarder
}

// radioDevice returns what stands for an interface on a radio port. It is always up, and
// is in no list of devices.
func radioDevice(number int, p config.Port) *device {
	dev := new(device)
	dev.become(netdev.Device{Name: p.Name, Index: -1 - number, MAC: p.Radio.Addr, MTU: p.Radio.MTU, Up: true})
	return dev
}

func (d *daemon) openRadios() error {
	for _, p := range d.ports {
		if !p.ZEP {
			continue
		}
		opened, err := radio.Open(p.Radio.Config, d.tables)
		if err != nil {
			return fmt.Errorf("port %v: %w", p.Port, err)
		}
		d.onClose(opened.Close)
		r, index := &radioPort{opened, p.Name, fastpath.NewForwarder(d.tables, &d.sink)}, p.device.Index
		p.device.radio, d.plane.radios = r, append(d.plane.radios, r)
		input := func(packet []byte) {
			r.forwarder.SetTime(d.now())
			r.forwarder.Input(index, packet)
		}
		d.addTask(func(ctx context.Context) error {
			return fmt.Errorf("port %s: %w", r.name, interruptible(ctx, func() error { return r.Run(input) }, r.Interrupt))
		})
		d.log.Info("listening for ZEP", "port", p.Name, "listen", p.Radio.Listen, "link_address", p.Radio.Addr)
	}
	return nil
}

// radioCounters returns the radios' own counts, and adds their Forwarders' to local.
func (p *dataPlane) radioCounters(local *tables.Counters) (rows []control.Counter) {
	for _, r := range p.radios {
		local.Add(r.forwarder.Counters())
		for _, c := range r.Counters() {
			rows = append(rows, control.Counter{Source: control.SourceRadio, Port: r.name, Name: c.Name, Count: c.Count})
		}
	}
	return rows
}
