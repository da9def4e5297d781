package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Attach runs the program on a device of the calling thread's network namespace: until
// Close, or if it has pins, until those go. The mode is "native", or "generic" where the
// driver refuses that.
func (d *Datapath) Attach(ifindex int) (mode string, err error) {
	a, ok := d.inherited(ifindex)
	if !ok {
		if a, err = d.attach(ifindex); err != nil {
			return "", fmt.Errorf("attaching the XDP program: %w", err)
		}
	}
	if d.attached[ifindex] = a; a.native {
		return "native", nil
	}
	return "generic", nil
}

// inherited returns a link that still runs the predecessor's program.
func (d *Datapath) inherited(ifindex int) (a attachment, ok bool) {
	if d.waiting {
		a, ok = d.pins.inherited[ifindex]
	}
	return a, ok
}

func (d *Datapath) attach(ifindex int) (attachment, error) {
	options := link.XDPOptions{Program: d.Program(), Interface: ifindex, Flags: link.XDPDriverMode}
	l, err := link.AttachXDP(options)
	if err != nil && !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.EEXIST) {
		options.Flags = link.XDPGenericMode
		l, err = link.AttachXDP(options)
	}
	if err == nil && d.pins != nil && !d.waiting {
		if err = l.Pin(d.pins.linkPath(ifindex)); err != nil {
			l.Close()
		}
	}
	return attachment{l, options.Flags == link.XDPDriverMode}, err
}

// Detach undoes Attach, also for a device that has gone.
func (d *Datapath) Detach(ifindex int) error {
	a, ok := d.attached[ifindex]
	_, isInherited := d.inherited(ifindex)
	switch delete(d.attached, ifindex); {
	case !ok || isInherited:
		return nil
	case d.pins != nil:
		return d.pins.detach(ifindex, a)
	}
	return a.link.Close()
}
