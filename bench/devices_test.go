package bench

import (
	"net"
	"net/netip"
	"testing"

	"rplfwd/bpf"
	"rplfwd/fastpath"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// The addresses of the ports. Only Linux reads them from the devices.
var portMACs = [2]net.HardwareAddr{{2, 0, 0, 0, 0xee, 0}, {2, 0, 0, 0, 0xee, 1}}

// bareXDP redirects frames unread: no router can be faster.
func bareXDP(tb testing.TB) *loop {
	tr := &traffic{outPort: 1}
	for i := range destinations {
		tr.in[i] = rig.Ethernet(portMACs[0], rig.Internet.MAC, 0, wire.EtherTypeIPv6, datagram(rig.Internet.Addr, numbered(4, i)))
		tr.out[i] = tr.in[i]
	}
	l := newLoop(tb, tr)
	attach(tb, l.device, l.ports[0], l.programs.Bare)
	return l
}

// linuxRH3 is the kernel as a transit router, the fastest other RPL forwarder. It
// cannot take an RPI before an RH3, so these frames of 128 bytes have none.
func linuxRH3(tb testing.TB) *loop {
	own, gateway := numbered(2, 0), netip.MustParseAddr("fe80::1")
	routed := func(to, from net.HardwareAddr, hopLimit, left byte, dst, other netip.Addr) []byte {
		const rh3Len = 16
		packet := datagram(rig.A.Addr, dst)
		ip := wire.IPv6(packet)
		copy(ip.Payload()[rh3Len:], ip.Payload())
		// RFC 6554 §3: one address, without its first 8 bytes. Linux sets the unused
		// CmprI to 15.
		copy(ip.Payload(), append([]byte{wire.ProtoUDP, 1, wire.RoutingTypeRPL, left, 0xf8, 0, 0, 0}, other.AsSlice()[8:]...))
		ip.SetNextHeader(wire.ProtoRouting)
		ip.SetHopLimit(hopLimit)
		return rig.Ethernet(to, from, 0, wire.EtherTypeIPv6, packet)
	}
	tr := &traffic{outPort: 1}
	for i := range destinations {
		tr.in[i] = routed(portMACs[0], rig.A.MAC, 64, 1, own, numbered(3, i))
		tr.out[i] = routed(rig.B.MAC, portMACs[1], 63, 0, numbered(3, i), own)
	}
	l := newLoop(tb, tr)
	for _, device := range []string{"all", portNames[0], portNames[1]} {
		for _, setting := range [][2]string{{"forwarding", "1"}, {"rpl_seg_enabled", "1"}, {"disable_ipv6", "0"}} {
			labtest.Must(tb, l.device.Sysctl("net/ipv6/conf/"+device+"/"+setting[0], setting[1]))
		}
	}
	labtest.Must(tb, l.device.AddAddress(portNames[0], netip.PrefixFrom(own, 128)))
	labtest.Must(tb, l.device.AddNeighbor(portNames[1], gateway, rig.B.MAC))
	labtest.Must(tb, l.device.AddRoute(portNames[1], rig.Prefix, gateway))
	return l
}

// router puts a stage's node into a loop, with the XDP program on its ports.
func (s *stage) router(tb testing.TB) (*loop, *bpf.Datapath, *tables.Tables) {
	l := newLoop(tb, &s.traffic)
	d, err := bpf.Load(limits)
	labtest.Must(tb, err)
	tb.Cleanup(func() { d.Close() })
	t, err := tables.NewIn(d.Memory(), limits, 1)
	labtest.Must(tb, err)
	labtest.Must(tb, s.mesh.Fill(t, s.station, s.config, l.ports[rig.MeshPort], l.ports[rig.UplinkPort]))
	for _, ifindex := range l.ports {
		labtest.Must(tb, l.device.Do(func() error {
			mode, err := d.Attach(ifindex)
			if err == nil && mode != "native" {
				tb.Errorf("XDP runs in %s mode", mode)
			}
			return err
		}))
	}
	return l, d, t
}

func (s *stage) inXDP(tb testing.TB) *loop {
	l, d, _ := s.router(tb)
	l.forwarded = func() uint64 {
		counters, err := d.Counters()
		labtest.Must(tb, err)
		return counters.Total(tables.ReasonForwarded)
	}
	return l
}

func (s *stage) onAFXDP(tb testing.TB) *loop {
	l, d, t := s.router(tb)
	options := s.config.Options(s.station)
	options.AllToGo = true
	t.Writer().SetOptions(options)

	var worker *fastpath.Worker
	labtest.Must(tb, l.device.Do(func() (err error) {
		worker, err = fastpath.NewWorker(t, discard{}, 0, l.ports[:])
		return err
	}))
	for port, ifindex := range l.ports {
		labtest.Must(tb, d.SetSocket(port, 0, worker.FD(ifindex)))
	}
	done := make(chan error)
	go onLoopCPU(tb, func() { done <- worker.Run() })
	tb.Cleanup(func() {
		worker.Stop()
		labtest.Must(tb, <-done)
		worker.Close()
	})
	l.forwarded = func() uint64 { return worker.Counters().Total(tables.ReasonForwarded) }
	return l
}
