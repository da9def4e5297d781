package fastpath_test

import (
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// A test run of XDP makes no clones, so these tests hold it against the Go loop on veth.

var cloneLimits = tables.Limits{Routes: 64, Paths: 128, Neighbors: 256, Groups: 16, Members: 512}

// allowClones publishes the ports to both the tables and the program.
func (r *wiredRoot) allowClones() {
	must(r.t, r.tables.Writer().SetPorts(r.ports))
	r.tables.Writer().ReclaimAll()
	must(r.t, r.ns.Do(func() error { return r.datapath.SetPorts(r.ports) }))
}

// sendAsOneBatch holds frames in a queue, and then lets them all reach XDP before any
// leaves it.
func (r *wiredRoot) sendAsOneBatch(frames [][]byte) {
	device, err := r.far.Interface(portNames[portOf(frames[0])])
	must(r.t, err)
	shape := func(bytesPerSecond uint64, burst uint32) {
		must(r.t, r.far.Do(func() error {
			return netlink.QdiscReplace(&netlink.Tbf{
				QdiscAttrs: netlink.QdiscAttrs{LinkIndex: device.Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
				Rate:       bytesPerSecond, Limit: 1 << 20, Buffer: netlink.Xmittime(bytesPerSecond, burst),
			})
		}))
	}
	last := len(frames) - 1
	shape(100, 300)
	for _, frame := range frames[:last] {
		r.send(frame)
	}
	shape(1<<30, 1<<20)
	r.send(frames[last])
}

type frameCounter struct {
	discard
	frames map[string]int
}

func (c frameCounter) Transmit(_ int, frame []byte) {
	if frame[12] == 0x81 { // A tap does not show the tag.
		frame = slices.Concat(frame[:12], frame[16:])
	}
	c.frames[fmt.Sprintf("%x", frame)]++
}

// expectAsInGo sends frames, and fails unless the mesh gets what the Go loop would send.
func (r *wiredRoot) expectAsInGo(frames ...[]byte) (total int) {
	r.t.Helper()
	want, got := frameCounter{frames: map[string]int{}}, frameCounter{frames: map[string]int{}}
	f := fastpath.NewForwarder(r.tables, want)
	for _, frame := range frames {
		f.Input(r.ports[portOf(frame)].Ifindex, rig.Pad(frame))
	}
	r.sendAsOneBatch(frames)
	for _, n := range want.frames {
		for range n {
			got.Transmit(0, r.receive(rig.MeshPort))
			total++
		}
	}
	if !maps.Equal(got.frames, want.frames) {
		r.t.Fatalf("the mesh got\n%v\nnot\n%v", got.frames, want.frames)
	}
	return total
}

// Groups of each of IPHC's multicast forms (RFC 6282 §3.1.1). The last has the mesh's prefix.
var groupForms = []station{siteGroup, address("ff0e::12:3456:789a"), address("ff05:1::1"), address("ff35:40:2001:db8:1:0:1234:5678")}

func TestClonesEqualTheGoLoopsCopies(t *testing.T) {
	for _, f := range allForms {
		t.Run(f.name, func(t *testing.T) {
			f.Multicast = tables.MulticastIngress
			r := wireStation(t, A, f.Config, 2, cloneLimits)
			w := r.tables.Writer()
			var frames [][]byte
			for i, group := range groupForms {
				must(t, f.Join(w, A, only(group), []station{G, J, F, B}[i:]...))
				joinListeners(t, w, f.Instance, only(group), 3*i)
				for _, p := range []packet{datagram(X, group, 67).with(ect0, 5), ipv6(X, group, 9, rpi(0, 0), tcp(X, group))} {
					// Unicast comes first in a batch, and between the groups.
					frames = append(frames, fromOutside(datagram(X, G, 64)), plain(X, siteGroup, p))
				}
			}
			r.allowClones()
			copies := r.expectAsInGo(frames...) - len(frames)/2
			if got := r.inXDP(tables.ReasonCopied); got != uint64(copies) || r.inXDP(tables.ReasonReplicated) != uint64(len(frames)/2) {
				t.Errorf("XDP counted %d of %d copies", got, copies)
			}
		})
	}
}

func TestLastRouterClones(t *testing.T) {
	for _, f := range allForms {
		t.Run(f.name, func(t *testing.T) {
			f.Multicast = tables.MulticastIngress
			r, mesh := wireStation(t, E, f.Config, 1, cloneLimits), rig.Figure3.NewMesh(t, f.Config, rig.Go)
			var frames [][]byte
			for _, group := range groupForms[:3] {
				mesh.Join(only(group), G)
				must(t, f.Join(r.tables.Writer(), E, only(group), G))
				joinListeners(t, r.tables.Writer(), f.Instance, only(group), 4)
				// G's own packet goes to the other four.
				for _, src := range []station{X, G} {
					steps := mesh.Send(src, datagram(src, group, 64))
					slices.Reverse(steps)
					frames = append(frames, steps[slices.IndexFunc(steps, func(s rig.Step) bool { return s.Station == E })].In)
				}
			}
			r.allowClones()
			if copies := r.expectAsInGo(frames...); copies != 3*(5+4) || r.inXDP(tables.ReasonCopied) != uint64(copies) {
				t.Errorf("XDP made %d of %d copies", r.inXDP(tables.ReasonCopied), copies)
			}
		})
	}
}

func TestEveryFanOutAndWhatIsLeftToGo(t *testing.T) {
	r := wireStation(t, A, ingress, 2, cloneLimits)
	w, tagged := r.tables.Writer(), r.ports[rig.MeshPort]
	tagged.VLAN = 7
	r.ports = append(r.ports, tagged)
	r.allowClones()
	r.start()
	expect := func(what string, inXDP int, frames ...[]byte) {
		t.Helper()
		w.ReclaimAll()
		before := r.inXDP(tables.ReasonCopied)
		r.expectAsInGo(frames...)
		if got := r.inXDP(tables.ReasonCopied) - before; got != uint64(inXDP) {
			t.Errorf("%s: XDP made %d copies, not %d", what, got, inXDP)
		}
	}
	for n := 1; n <= 128; n++ {
		joinListeners(t, w, 0, only(siteGroup), n)
		expect(fmt.Sprint(n, " members"), n, toGroup)
	}
	joinListeners(t, w, 0, only(siteGroup), 129)
	expect("too many members", 0, toGroup)

	first, second := groupForms[1], groupForms[2]
	toFirst, toSecond := fromOutside(datagram(X, first, 64)), fromOutside(datagram(X, second, 64))
	must(t, ingress.Join(w, A, only(first), G, J, F))
	for _, s := range []station{H, I} {
		must(t, w.Join(0, only(second), tables.Member{Link: tables.Link{Port: 2, Addr: s.Link().Addr}}))
	}
	expect("a port for each group", 3*(3+2), toFirst, toSecond, toSecond, toFirst, toSecond, toFirst)
	expect("a hop limit too low for one member", 0, fromOutside(datagram(X, first, 3)))
	must(t, ingress.Join(w, A, only(second), G))
	expect("a group on two ports", 3, toSecond, toFirst)
}

func TestClonesUnderChurn(t *testing.T) {
	const steady, churning, packets = 5, 40, 300
	r := wireStation(t, A, ingress, 2, cloneLimits)
	w := r.tables.Writer()
	joinListeners(t, w, 0, only(siteGroup), steady)
	r.allowClones()

	var done atomic.Bool
	stopped := make(chan error)
	go func() {
		var err error
		for err == nil && !done.Load() {
			for i := 0; i < 2*churning && err == nil; i++ {
				if m := listener(steady + i%churning); i < churning {
					err = w.Join(0, only(siteGroup), m)
				} else {
					w.Leave(0, only(siteGroup), m)
				}
			}
			epoch, _ := w.Seal()
			if err == nil {
				err = r.datapath.Synchronize()
			}
			w.Reclaim(epoch)
		}
		stopped <- err
	}()
	defer func() {
		done.Store(true)
		must(t, <-stopped)
	}()

	for range packets {
		r.send(toGroup)
		r.send(fromOutside(datagram(X, G, 64))) // marks the end of its copies
		var copies [steady + churning]int
		for frame := r.receive(rig.MeshPort); frame[1] == 0x11; frame = r.receive(rig.MeshPort) {
			copies[frame[5]]++
		}
		if slices.Min(copies[:steady]) != 1 || slices.Max(copies[:steady]) != 1 {
			t.Fatalf("the members got %v copies", copies)
		}
	}
}
