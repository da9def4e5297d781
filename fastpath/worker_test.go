package fastpath_test

import (
	"bytes"
	"context"
	"testing"

	"rplfwd/bpf"
	"rplfwd/fastpath"
	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// A wiredRoot is station A on real veth, with XDP and a Worker, and a tap at the far
// end of each port.
type wiredRoot struct {
	t        *testing.T
	ctx      context.Context
	ns, far  *lab.Namespace
	ports    []tables.Port
	datapath *bpf.Datapath
	tables   *tables.Tables
	worker   *fastpath.Worker
	wires    [2]*lab.Tap
	sunk     channelSink
}

// A channelSink passes on what a Worker gives its Sink, as outcomes without a reason.
type channelSink chan rig.Outcome

func (c channelSink) Transmit(port int, b []byte) {
	c <- rig.Outcome{Frames: []rig.Frame{{Port: port, Data: bytes.Clone(b)}}}
}
func (c channelSink) Deliver(p []byte) { c <- rig.Outcome{Delivered: [][]byte{bytes.Clone(p)}} }
func (c channelSink) Relay(p []byte)   { c <- rig.Outcome{Relayed: [][]byte{bytes.Clone(p)}} }
func (c channelSink) Notify(e fastpath.Event) {
	e.Packet = bytes.Clone(e.Packet)
	c <- rig.Outcome{Events: []fastpath.Event{e}}
}

var portNames = [2]string{rig.MeshPort: "mesh", rig.UplinkPort: "uplink"}

// wireRoot gives the Worker sockets on the first few ports.
func wireRoot(t *testing.T, c rig.Config, workerPorts int) *wiredRoot {
	return wireStation(t, A, c, workerPorts, rig.Limits)
}

func wireStation(t *testing.T, at station, c rig.Config, workerPorts int, limits tables.Limits) *wiredRoot {
	ctx, ns := labtest.New(t, "root", "far")
	r := &wiredRoot{t: t, ctx: ctx, ns: ns[0], far: ns[1], sunk: make(channelSink, 64)}
	var ifindexes []int
	for port, s := range []station{at, uplink} {
		name := portNames[port]
		must(t, lab.Veth(lab.End{Namespace: ns[0], Name: name, MAC: s.MAC, Silent: true}, lab.End{Namespace: ns[1], Name: name, Silent: true}))
		device, err := ns[0].Interface(name)
		must(t, err)
		ifindexes = append(ifindexes, device.Index)
		r.wires[port], err = ns[1].Tap(name)
		must(t, err)
	}

	var err error
	r.datapath, err = bpf.Load(limits)
	must(t, err)
	t.Cleanup(func() { must(t, r.datapath.Close()) })
	r.tables, err = tables.NewIn(r.datapath.Memory(), limits, 1)
	must(t, err)
	must(t, rig.Figure3.Fill(r.tables, at, c, ifindexes[rig.MeshPort], ifindexes[rig.UplinkPort]))
	r.ports = c.Ports(at, ifindexes[rig.MeshPort], ifindexes[rig.UplinkPort])
	must(t, r.datapath.SetHandoverRate(0))
	must(t, ns[0].Do(func() error {
		for _, ifindex := range ifindexes {
			if _, err := r.datapath.Attach(ifindex); err != nil {
				return err
			}
		}
		r.worker, err = fastpath.Tuning{}.NewWorker(r.tables, r.sunk, 0, ifindexes[:workerPorts])
		return err
	}))
	t.Cleanup(func() { must(t, r.worker.Close()) })
	for port, ifindex := range ifindexes[:workerPorts] {
		must(t, r.datapath.SetSocket(port, 0, r.worker.FD(ifindex)))
	}
	return r
}

func (r *wiredRoot) start() {
	done := make(chan error)
	go func() { done <- r.worker.Run() }()
	r.t.Cleanup(func() {
		r.worker.Stop()
		must(r.t, <-done)
	})
}

func (r *wiredRoot) setAllToGo(on bool) {
	r.tables.Writer().SetOptions(tables.Options{Role: tables.RoleRoot, AllToGo: on})
}

func (r *wiredRoot) send(frame []byte) { must(r.t, r.wires[portOf(frame)].Send(rig.Pad(frame))) }

func (r *wiredRoot) receive(port int) []byte {
	r.t.Helper()
	frame, err := r.wires[port].Receive(r.ctx)
	must(r.t, err)
	return frame.Data
}

func (r *wiredRoot) expect(want []byte) {
	r.t.Helper()
	checkBytes(r.t, "sent", [][]byte{r.receive(portOf(want))}, want, 14)
}

func (r *wiredRoot) fromSink() rig.Outcome {
	r.t.Helper()
	select {
	case o := <-r.sunk:
		return o
	case <-r.ctx.Done():
		r.t.Fatal("nothing reached the Sink")
		return rig.Outcome{}
	}
}

func (r *wiredRoot) inXDP(reason tables.Reason) uint64 {
	counters, err := r.datapath.Counters()
	must(r.t, err)
	return counters.Total(reason)
}

func (r *wiredRoot) inGo(reason tables.Reason) uint64 { return r.worker.Counters().Total(reason) }

func (r *wiredRoot) waitFor(what string, cond func() bool) {
	r.t.Helper()
	if lab.WaitFor(r.ctx, cond) != nil {
		r.t.Fatal("still waiting for", what)
	}
}

// TestOnRealPorts shows what a test run cannot: the port that a frame leaves by.
func TestOnRealPorts(t *testing.T) {
	r := wireRoot(t, nonStoring, 2)
	r.start()
	flows := [][2][]byte{
		{fromOutside(datagram(X, G, 64)), downToE(datagram(X, G, 62))},
		{upFromE(datagram(G, X, 63)), toOutside(labelled(datagram(G, X, 62)))},
		{upFromE(datagram(G, E, 63)), downToE(datagram(G, E, 61))},
		{lowpan(B, A, "f1 82050002 a9063f<E> 7c50 3f <G>[X]", nhc(udp(G, X))), toOutside(labelled(datagram(G, X, 62)))},
	}
	bursts, total := []int{1, 17, 33, 200}, uint64(251*len(flows))
	for _, allToGo := range []bool{false, true} {
		r.setAllToGo(allToGo)
		for _, flow := range flows {
			for _, burst := range bursts {
				for range burst {
					r.send(flow[0])
				}
				for range burst {
					r.expect(flow[1])
				}
			}
		}
		if handedOver := r.inXDP(tables.ReasonHandedOver); r.inXDP(tables.ReasonForwarded) != total || allToGo != (handedOver == total) {
			t.Errorf("XDP forwarded %d and handed over %d", r.inXDP(tables.ReasonForwarded), handedOver)
		}
	}
	r.waitFor("the Worker's count", func() bool { return r.inGo(tables.ReasonForwarded) == total })
	if losses, err := r.worker.RingLosses(); err != nil || losses != (fastpath.Losses{}) {
		t.Errorf("losses are %+v, %v", losses, err)
	}
}

// TestWorkerPutsOutTheRest covers all that does not leave in the frame that it came in.
func TestWorkerPutsOutTheRest(t *testing.T) {
	r := wireRoot(t, rig.Config{MTU: 1280}, 2)
	r.start()

	r.send(fromOutside(datagram(X, G, 1)))
	r.expect(errorOut(exceeded, 0, 0, datagram(X, G, 1)))

	r.send(fromOutside(datagram(X, A, 64)))
	testCase{delivered: datagram(X, A, 64)}.check(t, r.fromSink())

	r.send(plain(B, A, ipv6(E, A, 63, rpi(up, 2), dao(E, A))))
	testCase{event: &fastpath.Event{From: B.Link(), Packet: ipv6(E, A, 63, dao(E, A))}}.check(t, r.fromSink())

	// More rounds than the UMEM has frames, so that a leak would show.
	mesh := rig.Figure3.NewMesh(t, nonStoring, rig.Go)
	for range 3000 {
		r.send(fromOutside(sized(X, J, 64, 1280)))
		mesh.Carry(r.receive(rig.MeshPort))
		testCase{reason: tables.ReasonForwarded, out: plain(C, J, sized(X, J, 62, 1280))}.check(t, mesh.Carry(r.receive(rig.MeshPort)).Outcome)

		whole := sized(G, X, 63, 1280)
		r.send(plain(B, A, ipv6(E, A, 63, rpi(up, 2), fragmentOf(whole, 0, 1200, 1))))
		r.send(plain(B, A, ipv6(E, A, 63, rpi(up, 2), fragmentOf(whole, 1200, 1280, 1))))
		if r.expect(toOutside(labelled(sized(G, X, 62, 1280)))); t.Failed() {
			return
		}
	}
}

func TestWorkerLeavesOtherDevicesToItsSink(t *testing.T) {
	r := wireRoot(t, nonStoring, 1)
	r.setAllToGo(true)
	r.start()
	r.send(upFromE(datagram(G, X, 63)))
	testCase{out: toOutside(labelled(datagram(G, X, 62)))}.check(t, r.fromSink())
}

func TestWorkerCountsWhatItCannotSend(t *testing.T) {
	r := wireRoot(t, nonStoring, 2)
	r.setAllToGo(true)
	r.start()
	must(t, r.ns.SetLink(portNames[rig.UplinkPort], false))
	const ring, burst = 1024, 100
	for sent := uint64(burst); sent < ring+2*burst; sent += burst {
		for range burst {
			r.send(upFromE(datagram(G, X, 63)))
		}
		r.waitFor("a burst", func() bool { return r.inGo(tables.ReasonForwarded)+r.inGo(tables.ReasonNotSent) == sent })
	}
	if queued := r.inGo(tables.ReasonForwarded); queued > ring || r.inGo(tables.ReasonNotSent) == 0 {
		t.Errorf("%d frames count as forwarded by a port that is down", queued)
	}
	r.send(upFromE(datagram(G, E, 63)))
	r.expect(downToE(datagram(G, E, 61)))
}

// TestFloodLeavesRoomForControl has the Worker stand still, as if it could not keep up,
// while three rings' worth of odd packets come.
func TestFloodLeavesRoomForControl(t *testing.T) {
	r := wireRoot(t, nonStoring, 2)
	must(t, r.datapath.SetHandoverRate(1))
	labtest.PinToOneCPU(t) // Each has a policer of its own.
	const flood, burst = 3000, 100
	odd := plain(B, A, ipv6(F, X, 62, extension(0, "00 4004 00000000"), udp(F, X)))
	for sent := uint64(burst); sent <= flood; sent += burst {
		for range burst {
			r.send(odd)
		}
		r.waitFor("a burst", func() bool { return r.inXDP(tables.ReasonHandedOver)+r.inXDP(tables.ReasonPoliced) == sent })
	}

	controls := [][]byte{
		plain(B, A, ipv6(E, A, 63, rpi(up, 2), dao(E, A))),
		upFromE(ipv6(E, A, 64, dao(E, A))),
		lowpan(B, A, "f1 82050002 6000 00000000 3a 3f [E][A]", dao(E, A).data),
		lowpan(B, A, "f1 82050002 a9063f<E> 6000 00000000 3a 3f [E][A]", dao(E, A).data),
		plain(B, A, ipv6(E, A, 63, rpi(up, 2), icmp(E, A, 157, 0, 0, filler(24)))),
		plain(stranger, A, ipv6(linkLocal(stranger), linkLocal(A), 255, icmp(linkLocal(stranger), linkLocal(A), 135, 0, 0, filler(40)))),
		lowpan(stranger, A, "7b33 3a", icmp(linkLocal(stranger), linkLocal(A), 135, 0, 0, filler(40)).data),
		lowpan(B, allRPL, "7b3b 3a 1a", icmp(linkLocal(B), allRPL, 155, 1, 0, filler(40)).data),
	}
	policed := r.inXDP(tables.ReasonPoliced)
	for i, frame := range controls {
		r.send(frame)
		r.waitFor("a message", func() bool {
			return r.inXDP(tables.ReasonHandedOver)+r.inXDP(tables.ReasonPoliced) == uint64(flood+i+1)
		})
		if r.inXDP(tables.ReasonPoliced) != policed {
			t.Fatalf("this was policed: %x", frame)
		}
	}
	r.start()
	for range controls {
		if got := r.fromSink(); len(got.Events) != 1 || got.Events[0].Kind != fastpath.EventControl {
			t.Errorf("the Sink got %+v", got)
		}
	}
}
