package bench

import (
	"context"
	"runtime"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
)

const (
	inFlight = 128

	// warmUpLaps bounds the laps while the frames are being put in.
	warmUpLaps = 200_000_000

	roundTimeout = time.Minute
)

var portNames = [2]string{"port0", "port1"}

// A loop is a namespace for the device under test, with two ports, and the reflector
// on their far ends.
type loop struct {
	tb      testing.TB
	device  *lab.Namespace
	ports   [2]int // the device's interface indexes
	traffic *traffic
	outputs map[string]bool

	programs xdpObjects
	in, out  *lab.Tap

	// forwarded, if set, counts the frames of the engine that is being measured.
	forwarded func() uint64
}

func newLoop(tb testing.TB, tr *traffic) *loop {
	_, namespaces := labtest.New(tb, "device", "reflector")
	l := &loop{tb: tb, device: namespaces[0], traffic: tr, outputs: map[string]bool{}}
	for _, frame := range tr.out {
		l.outputs[string(frame)] = true
	}
	far := namespaces[1]
	var farPorts [2]int
	for i, name := range portNames {
		labtest.Must(tb, lab.Veth(
			lab.End{Namespace: l.device, Name: name, MAC: portMACs[i], Silent: true},
			lab.End{Namespace: far, Name: name, Silent: true}))
		l.ports[i], farPorts[i] = index(tb, l.device, name), index(tb, far, name)
	}

	spec, err := loadXdp()
	labtest.Must(tb, err)
	var parts xdpSpecs
	labtest.Must(tb, spec.Assign(&parts))
	labtest.Must(tb, parts.Input.Set(tr.pattern(tb)))
	labtest.Must(tb, parts.OutputLen.Set(uint32(len(tr.out[0]))))
	labtest.Must(tb, parts.InIfindex.Set(uint32(farPorts[tr.inPort])))
	labtest.Must(tb, parts.OutIfindex.Set(uint32(l.ports[tr.outPort])))
	labtest.Must(tb, spec.LoadAndAssign(&l.programs, nil))
	tb.Cleanup(func() { l.programs.Close() })
	attach(tb, far, farPorts[tr.outPort], l.programs.Reflect)

	l.in, err = far.Tap(portNames[tr.inPort])
	labtest.Must(tb, err)
	l.out = l.in
	if tr.outPort != tr.inPort {
		l.out, err = far.Tap(portNames[tr.outPort])
		labtest.Must(tb, err)
	}
	return l
}

func index(tb testing.TB, n *lab.Namespace, name string) int {
	device, err := n.Interface(name)
	labtest.Must(tb, err)
	return device.Index
}

func attach(tb testing.TB, n *lab.Namespace, ifindex int, program *ebpf.Program) {
	labtest.Must(tb, n.Do(func() error {
		l, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: ifindex, Flags: link.XDPDriverMode})
		if err == nil {
			tb.Cleanup(func() { l.Close() })
		}
		return err
	}))
}

func (l *loop) read(v *ebpf.Variable) (n uint64) {
	labtest.Must(l.tb, v.Get(&n))
	return n
}

// round times some laps, and returns them per second. It fails unless every frame
// had the right length on each, the right bytes on its last, and the right engine.
func (l *loop) round(laps uint64) float64 {
	ctx, cancel := context.WithTimeout(context.Background(), roundTimeout)
	defer cancel()
	limit := l.programs.Limit
	labtest.Must(l.tb, limit.Set(l.read(l.programs.Laps)+warmUpLaps))
	defer func() { labtest.Must(l.tb, limit.Set(uint64(0))) }()

	// The kernel goes on with the frames on the CPU that sent them.
	onLoopCPU(l.tb, func() {
		for _, frame := range l.traffic.in[:inFlight] {
			labtest.Must(l.tb, l.in.Send(frame))
		}
	})
	start, first := time.Now(), l.read(l.programs.Laps)
	labtest.Must(l.tb, limit.Set(first+laps))

	var end time.Time
	for left := inFlight; left > 0; {
		frame, err := l.out.Receive(ctx)
		switch {
		case err != nil:
			l.tb.Fatalf("%d frames were lost: %v", left, err)
		case l.outputs[string(frame.Data)]:
			end = frame.Time
			left--
		case !isGroup(frame.Data):
			l.tb.Fatalf("a frame came out as\n%x, not like\n%x", frame.Data, l.traffic.out[0])
		}
	}
	total := l.read(l.programs.Laps)
	if l.forwarded != nil {
		// The Go loop counts a batch after sending it.
		if lab.WaitFor(ctx, func() bool { return l.forwarded() > total }) != nil {
			l.tb.Fatalf("the engine forwarded %d frames in %d laps", l.forwarded(), total)
		}
	}
	return float64(total-first+inFlight) / end.Sub(start).Seconds()
}

// isGroup tells Linux's own chatter from the frames in the loop.
func isGroup(frame []byte) bool { return frame[0]&1 != 0 }

// onLoopCPU calls f on the first of the CPUs that the process may use.
func onLoopCPU(tb testing.TB, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	labtest.Must(tb, unix.SchedGetaffinity(0, &all))
	for cpu := 0; one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	labtest.Must(tb, unix.SchedSetaffinity(0, &one))
	defer func() { labtest.Must(tb, unix.SchedSetaffinity(0, &all)) }()
	f()
}
