package bpf_test

import (
	"errors"
	"flag"
	"net/netip"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"rplfwd/bpf"
	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A test run arrives on the loopback device.
const testDevice, otherDevice = 1, 2

func load(t *testing.T) *bpf.Datapath {
	t.Helper()
	need.Root(t)
	d, err := bpf.Load(rig.Limits)
	labtest.Must(t, err)
	t.Cleanup(func() { labtest.Must(t, d.Close()) })
	return d
}

// loadRoot returns the root of RFC 9008 Figure 3, with one port on the test device.
func loadRoot(t *testing.T, port int) (*bpf.Datapath, *tables.Writer) {
	t.Helper()
	d := load(t)
	tab, err := tables.NewIn(d.Memory(), rig.Limits, 1)
	labtest.Must(t, err)
	devices := [2]int{otherDevice, otherDevice}
	devices[port] = testDevice
	labtest.Must(t, rig.Figure3.Fill(tab, rig.A, rig.Config{}, devices[rig.MeshPort], devices[rig.UplinkPort]))
	return d, tab.Writer()
}

func packet(src, dst netip.Addr, next uint8, payload ...byte) []byte {
	b := append(make([]byte, wire.IPv6Len), payload...)
	h := wire.Header{Src: wire.AddrFrom(src), Dst: wire.AddrFrom(dst), NextHeader: next, HopLimit: 64}
	h.Put(b, len(payload))
	return b
}

func fromOutside(dst netip.Addr, next uint8, payload ...byte) []byte {
	return rig.Ethernet(rig.UplinkMAC, rig.Internet.MAC, 0, wire.EtherTypeIPv6, packet(rig.Internet.Addr, dst, next, payload...))
}

func fromB(next uint8, payload ...byte) []byte {
	return rig.Ethernet(rig.A.MAC, rig.B.MAC, 0, wire.EtherTypeIPv6, packet(rig.B.Addr, rig.A.Addr, next, payload...))
}

// flood runs a frame n times on one CPU, and returns the counts so far.
func flood(t *testing.T, d *bpf.Datapath, frame []byte, n uint32) *tables.Counters {
	t.Helper()
	labtest.PinToOneCPU(t)
	_, err := d.Program().Run(&ebpf.RunOptions{Data: frame, Repeat: n})
	labtest.Must(t, err)
	counters, err := d.Counters()
	labtest.Must(t, err)
	return counters
}

func TestPolicerSparesControlMessages(t *testing.T) {
	const sent, burst = 2000, 512
	icmp := func(icmpType byte) []byte { return []byte{icmpType, 0, 0, 0, 0, 0, 0, 0} }
	consumedRH3 := []byte{wire.ProtoICMP, 0, wire.RoutingTypeRPL, 0, 0, 0, 0, 0}
	for _, c := range []struct {
		name    string
		port    int
		frame   []byte
		prepare func(*tables.Writer)
		policed bool
	}{
		{name: "echo", frame: fromB(wire.ProtoICMP, icmp(128)...), policed: true},
		{name: "cut short", frame: fromB(wire.ProtoHopByHop, 58, 1), policed: true},
		{name: "DAO", frame: fromB(wire.ProtoICMP, icmp(155)...)},
		{name: "DAO-ACK after an RH3", frame: fromB(wire.ProtoRouting, append(consumedRH3, icmp(155)...)...)},
		{name: "NS", frame: fromB(wire.ProtoICMP, icmp(135)...)},
		{name: "EDAC from outside", port: rig.UplinkPort, frame: fromOutside(rig.A.Addr, wire.ProtoICMP, icmp(158)...)},
		{name: "NS from outside", port: rig.UplinkPort, frame: fromOutside(rig.A.Addr, wire.ProtoICMP, icmp(135)...), policed: true},
		{name: "Go is the engine", frame: fromB(wire.ProtoICMP, icmp(128)...), prepare: func(w *tables.Writer) {
			w.SetOptions(tables.Options{Role: tables.RoleRoot, AllToGo: true})
		}},
		{name: "only Go can send there", port: rig.UplinkPort, frame: fromOutside(rig.G.Addr, wire.ProtoICMP, icmp(128)...), prepare: func(w *tables.Writer) {
			ports := rig.Config{}.Ports(rig.A, otherDevice, testDevice)
			ports[rig.MeshPort].GoOnly = true
			labtest.Must(t, w.SetPorts(ports))
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			d, w := loadRoot(t, c.port)
			if c.prepare != nil {
				c.prepare(w)
			}
			labtest.Must(t, d.SetHandoverRate(1))
			counts := flood(t, d, c.frame, sent)[c.port]
			through, policed := counts[tables.ReasonHandedOver], counts[tables.ReasonPoliced]
			// One more gets through for each second that the run takes.
			least, most := uint64(sent), uint64(sent)
			if c.policed {
				least, most = burst, burst+60
			}
			if through < least || through > most || through+policed != sent {
				t.Errorf("%d were handed over and %d policed; want %d to %d of %d handed over", through, policed, least, most, sent)
			}
		})
	}
}

func TestPolicerCanBeLifted(t *testing.T) {
	d, _ := loadRoot(t, rig.MeshPort)
	labtest.Must(t, d.SetHandoverRate(0))
	if n := flood(t, d, fromB(wire.ProtoNone), 2000).Total(tables.ReasonHandedOver); n != 2000 {
		t.Errorf("%d of 2000 frames were handed over", n)
	}
}

func TestEmptyMemoryPassesEverything(t *testing.T) {
	const xdpPass = 2
	action, err := load(t).Program().Run(&ebpf.RunOptions{Data: fromB(wire.ProtoNone)})
	if err != nil || action != xdpPass {
		t.Errorf("got action %d, %v; want XDP_PASS", action, err)
	}
}

func TestAttach(t *testing.T) {
	_, ns := labtest.New(t, "router")
	attach := func(d *bpf.Datapath, name string) (mode string, err error) {
		device, err := ns[0].Interface(name)
		labtest.Must(t, err)
		err = ns[0].Do(func() error {
			mode, err = d.Attach(device.Index)
			return err
		})
		return mode, err
	}
	labtest.Must(t, lab.Veth(lab.End{Namespace: ns[0], Name: "a"}, lab.End{Namespace: ns[0], Name: "b"}))
	first, second := load(t), load(t)
	for name, want := range map[string]string{"a": "native", "lo": "generic"} {
		if mode, err := attach(first, name); mode != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, mode, err, want)
		}
		if _, err := attach(second, name); !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.EEXIST) {
			t.Errorf("%s: a second program got %v", name, err)
		}
	}
	labtest.Must(t, first.Close())
	if _, err := attach(second, "a"); err != nil {
		t.Errorf("after Close: %v", err)
	}
}

func TestSocketsFitTheirMap(t *testing.T) {
	d := load(t)
	if got := d.SocketSlots(); got != tables.MaxPorts*bpf.MaxQueues {
		t.Errorf("the program has room for %d sockets, and the loader for %d", got, tables.MaxPorts*bpf.MaxQueues)
	}
	for _, place := range [][2]int{{-1, 0}, {tables.MaxPorts, 0}, {0, -1}, {0, bpf.MaxQueues}} {
		if d.SetSocket(place[0], place[1], 0) == nil {
			t.Errorf("port and queue %v were taken", place)
		}
	}
}

// The block is one value of one map, however large.
func TestMillionsOfRoutesLoad(t *testing.T) {
	need.Root(t)
	limits := tables.Limits{Routes: 4 << 20, Paths: 1 << 16, Neighbors: 1 << 10}
	d, err := bpf.Load(limits)
	labtest.Must(t, err)
	defer d.Close()
	tab, err := tables.NewIn(d.Memory(), limits, 1)
	labtest.Must(t, err)
	labtest.Must(t, rig.Figure3.Fill(tab, rig.A, rig.Config{}, otherDevice, testDevice))
	labtest.Must(t, d.Synchronize())
	if n := flood(t, d, fromOutside(rig.G.Addr, wire.ProtoNone), 1).Total(tables.ReasonForwarded); n != 1 {
		t.Errorf("%d frames were forwarded", n)
	}
}

// An example cannot skip by itself, as a test that needs root does.
func TestMain(m *testing.M) {
	if flag.Parse(); os.Geteuid() != 0 && flag.Lookup("test.skip").Value.String() == "" {
		_ = flag.Set("test.skip", "^Example")
	}
	m.Run()
}

// The clock is virtual, so the kernel's own wait counts for nothing.
func TestGracePeriodsAreSpaced(t *testing.T) {
	d := load(t)
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		for n := range 3 {
			labtest.Must(t, d.Synchronize())
			if got, want := time.Since(start), time.Duration(n)*10*time.Millisecond; got != want {
				t.Errorf("wait %d ended after %v, want %v", n, got, want)
			}
		}
	})
}
