package closedloop

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"

	"rplfwd/internal/lab"
	"rplfwd/internal/wire"
	"rplfwd/internal/xsk"
)

const baselineFrameLen, baselineDestinations = 128, 1024

func unchanged() *traffic {
	tr := &traffic{destinations: baselineDestinations, payloadLen: baselineFrameLen - headersLen, outPort: 1}
	tr.in = func(i int) []byte {
		return datagram(portMAC(0).mac(), outside.mac(), outside.addr(), leaf(i).addr(), baselineFrameLen)
	}
	tr.out = func(i int) [][]byte { return [][]byte{tr.in(i)} }
	return tr
}

// BareXDP redirects frames unread. No router can be faster.
func BareXDP() (*Loop, error) { return bareXDP(1) }

// BareXDPOnTwoQueues is what the kernel and the machine allow a Flow with TwoQueues.
func BareXDPOnTwoQueues() (*Loop, error) { return bareXDP(2) }

func bareXDP(queues int) (*Loop, error) {
	tr := unchanged()
	tr.queues = queues
	return open(tr, func(l *Loop) error { return l.attach(l.device, l.ports[0], l.programs.Bare) })
}

// BarePush puts a 72-byte header from an array in front of each packet, with no check and
// no hash: the least that a root must do.
func BarePush() (*Loop, error) {
	const growth = 72
	tr := unchanged()
	tr.out = func(i int) [][]byte {
		in := tr.in(i)
		return [][]byte{slices.Concat(in[:wire.EthernetLen], make([]byte, growth), in[wire.EthernetLen:])}
	}
	return open(tr, func(l *Loop) (err error) {
		for i := 0; i < tr.destinations && err == nil; i++ {
			err = l.programs.Headers.Put(uint32(i), tr.out(i)[0][:l.programs.Headers.ValueSize()])
		}
		return errors.Join(err, l.attach(l.device, l.ports[0], l.programs.Push))
	})
}

// BareAFXDP moves frames unread from one AF_XDP socket to another.
func BareAFXDP() (*Loop, error) {
	return open(unchanged(), func(l *Loop) (err error) {
		var umem *xsk.UMEM
		err = l.device.Do(func() error {
			umem, err = xsk.Open(xsk.Config{}, xsk.Queue{Ifindex: l.ports[0]}, xsk.Queue{Ifindex: l.ports[1]})
			return err
		})
		if err != nil {
			return err
		}
		l.onClose(umem.Close)
		var stopped atomic.Bool
		l.runBeside(0, func() error { return relay(umem, &stopped) }, func() { stopped.Store(true); umem.Wake() })
		return errors.Join(l.programs.Socket.Put(uint32(0), uint32(umem.Sockets()[0].FD())), l.attach(l.device, l.ports[0], l.programs.ToSocket))
	})
}

func relay(umem *xsk.UMEM, stopped *atomic.Bool) error {
	in, out, batch := umem.Sockets()[0], umem.Sockets()[1], make([]xsk.Frame, 64)
	for !stopped.Load() {
		received := in.Receive(batch)
		for _, frame := range received {
			out.Send(frame)
		}
		if umem.Flush(); len(received) == 0 {
			if err := umem.Wait(); err != nil {
				return err
			}
		}
	}
	return nil
}

// runBeside keeps a goroutine on the CPU of a queue until the Loop is closed.
func (l *Loop) runBeside(queue int, run func() error, stop func()) {
	ended := make(chan error)
	go func() { ended <- lab.OnCPU(queue, run) }()
	l.onClose(func() error { stop(); return <-ended })
}

// LinuxRH3 is the kernel as a transit router, the fastest other RPL forwarder. It cannot
// take an RPI before an RH3, so these frames have none.
func LinuxRH3() (*Loop, error) {
	const rh3Len = 16
	own, previous, nextHop := station{2, 0}, station{1, 0}, station{0xef, 0}
	routed := func(to, from station, hopLimit, left byte, dst, other station) []byte {
		frame := datagram(to.mac(), from.mac(), station{}.addr(), dst.addr(), baselineFrameLen)
		ip := wire.IPv6(frame[wire.EthernetLen:])
		copy(ip.Payload()[rh3Len:], ip.Payload())
		// RFC 6554 §3: one address, without its first 8 bytes. Linux sets the unused
		// CmprI to 15.
		copy(ip.Payload(), append([]byte{wire.ProtoUDP, 1, wire.RoutingTypeRPL, left, 0xf8, 0, 0, 0}, other.addr().AsSlice()[8:]...))
		ip.SetNextHeader(wire.ProtoRouting)
		ip.SetHopLimit(hopLimit)
		return frame
	}
	tr := &traffic{destinations: baselineDestinations, payloadLen: baselineFrameLen - headersLen - rh3Len, outPort: 1}
	tr.in = func(i int) []byte { return routed(portMAC(0), previous, 64, 1, own, station{3, i}) }
	tr.out = func(i int) [][]byte { return [][]byte{routed(nextHop, portMAC(1), 63, 0, station{3, i}, own)} }

	return open(tr, func(l *Loop) (err error) {
		for _, device := range []string{"all", portNames[0], portNames[1]} {
			for _, setting := range [][2]string{{"forwarding", "1"}, {"rpl_seg_enabled", "1"}, {"disable_ipv6", "0"}} {
				err = errors.Join(err, l.device.Sysctl("net/ipv6/conf/"+device+"/"+setting[0], setting[1]))
			}
		}
		return errors.Join(err,
			l.device.AddAddress(portNames[0], netip.PrefixFrom(own.addr(), own.addr().BitLen())),
			l.device.AddNeighbor(portNames[1], gateway, nextHop.hardwareAddr()),
			l.device.AddRoute(portNames[1], prefix, gateway))
	})
}
