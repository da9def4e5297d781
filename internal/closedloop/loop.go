package closedloop

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
)

const (
	inFlight  = 128
	maxQueues = 2

	// maxCopies keeps the copies that are in flight within a veth's ring of 256.
	maxCopies = 192

	// mtu has room for a frame of 1,500 bytes and the longest route.
	mtu = 2700
)

var portNames = [2]string{"port0", "port1"}

// A Loop is a device under test with two ports, and the reflector on their far ends.
type Loop struct {
	lab           lab.Lab
	device, far   *lab.Namespace
	ports, others [2]int // the interface indexes in those
	closers       []func() error

	traffic  *traffic
	fanOut   int
	programs xdpObjects
	sender   int // a packet socket
	out      *lab.Tap
	seeds    int
	packets  uint32 // so far
	frames   uint64 // that have left the device

	// forwarded, if set, counts the frames of the engine that is being measured.
	forwarded func() (uint64, error)

	// during, if set, runs beside each round until its context ends.
	during func(context.Context) error
}

// open builds a Loop, and has equip put the device under test into it.
func open(tr *traffic, equip func(*Loop) error) (*Loop, error) {
	l := &Loop{traffic: tr}
	tr.queues = max(tr.queues, 1)
	for _, step := range []func() error{l.wire, l.reflect, func() error { return equip(l) }} {
		if err := step(); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

// Close removes the Loop.
func (l *Loop) Close() error {
	var errs []error
	for _, closer := range slices.Backward(l.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(append(errs, l.lab.Close())...)
}

func (l *Loop) onClose(f func() error) { l.closers = append(l.closers, f) }

// portMAC is a device's own address, which only Linux reads.
func portMAC(port int) station { return station{0xee, port} }

func (s station) hardwareAddr() net.HardwareAddr { return s.mac().LinkAddr().Append(nil) }

func (l *Loop) wire() (err error) {
	if l.device, err = l.lab.Namespace("device"); err != nil {
		return err
	}
	if l.far, err = l.lab.Namespace("reflector"); err != nil {
		return err
	}
	for i, name := range portNames {
		err := lab.Veth(
			lab.End{Namespace: l.device, Name: name, MAC: portMAC(i).hardwareAddr(), MTU: mtu, Queues: l.traffic.queues, Silent: true},
			lab.End{Namespace: l.far, Name: name, MTU: mtu, Queues: l.traffic.queues, Silent: true})
		near, nearErr := l.device.Interface(name)
		far, farErr := l.far.Interface(name)
		if err := errors.Join(err, nearErr, farErr); err != nil {
			return err
		}
		l.ports[i], l.others[i] = near.Index, far.Index
	}
	if l.out, err = l.far.Tap(portNames[l.traffic.outPort]); err != nil {
		return err
	}
	return l.far.Do(l.openSender)
}

// openSender bypasses the queueing discipline, so that the CPU picks the queue.
func (l *Loop) openSender() (err error) {
	if l.sender, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	l.onClose(func() error { return unix.Close(l.sender) })
	return errors.Join(
		unix.SetsockoptInt(l.sender, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1),
		unix.Bind(l.sender, &unix.SockaddrLinklayer{Ifindex: l.others[l.traffic.inPort]}))
}

func (l *Loop) reflect() error {
	description, err := l.traffic.describe()
	if err != nil {
		return err
	}
	l.fanOut = int(description.FanOut)
	description.InIfindex, description.OutIfindex = uint32(l.others[l.traffic.inPort]), uint32(l.ports[l.traffic.outPort])
	spec, err := loadXdp()
	if err != nil {
		return err
	}
	if err := spec.Variables["traffic"].Set(description); err != nil {
		return err
	}
	if err := spec.LoadAndAssign(&l.programs, nil); err != nil {
		return err
	}
	l.onClose(l.programs.Close)
	return l.attach(l.far, l.others[l.traffic.outPort], l.programs.Reflect)
}

func (l *Loop) attach(n *lab.Namespace, ifindex int, program *ebpf.Program) error {
	return n.Do(func() error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: ifindex, Flags: link.XDPDriverMode})
		if err == nil {
			l.onClose(attached.Close)
		}
		return err
	})
}
