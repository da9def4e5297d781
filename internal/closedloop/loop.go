package closedloop

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
)

const (
	inFlight = 128

	// maxCopies keeps the copies that are in flight within a veth's ring of 256.
	maxCopies = 192

	// mtu has room for a frame of 1,500 bytes and the longest route.
	mtu = 2700

	roundTimeout = 30 * time.Second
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
	in, out  *lab.Tap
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
			lab.End{Namespace: l.device, Name: name, MAC: portMAC(i).hardwareAddr(), MTU: mtu, Silent: true},
			lab.End{Namespace: l.far, Name: name, MTU: mtu, Silent: true})
		near, nearErr := l.device.Interface(name)
		far, farErr := l.far.Interface(name)
		if err := errors.Join(err, nearErr, farErr); err != nil {
			return err
		}
		l.ports[i], l.others[i] = near.Index, far.Index
	}
	if l.in, err = l.far.Tap(portNames[l.traffic.inPort]); err != nil || l.traffic.inPort == l.traffic.outPort {
		l.out = l.in
		return err
	}
	l.out, err = l.far.Tap(portNames[l.traffic.outPort])
	return err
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

// setSeeds sets the number of packets in flight.
func (l *Loop) setSeeds(n int) error {
	return l.far.Do(func() (err error) {
		for ; l.seeds < n && err == nil; l.seeds++ {
			err = l.programs.Seeds.Put(uint32(l.seeds), uint32(l.others[l.traffic.inPort]))
		}
		for ; l.seeds > n && err == nil; l.seeds-- {
			err = l.programs.Seeds.Delete(uint32(l.seeds - 1))
		}
		return err
	})
}

// Round times about so many frames, and returns how many left the device in a second. It
// fails unless the right engine sent each, with the right length, and the last of them
// with the right bytes.
func (l *Loop) Round(frames int) (float64, error) {
	r, err := l.run(frames, max(1, min(inFlight, maxCopies/l.fanOut)), 0)
	return float64(r.Limit-1-r.WarmUp) / time.Duration(r.Ended-r.Started).Seconds(), err
}

// Delays sends one frame round so many times, and returns the median and the 99th
// percentile of its laps.
func (l *Loop) Delays(laps int) (p50, p99 time.Duration, err error) {
	const bucket = 16 * time.Nanosecond
	counts := make([]uint32, l.programs.Delays.Size()/4)
	if err := l.programs.Delays.Set(counts); err != nil {
		return 0, 0, err
	}
	r, err := l.run(laps, 1, 1)
	if err = errors.Join(err, l.programs.Delays.Get(counts)); err != nil {
		return 0, 0, err
	}
	timed, faster := r.Limit-1-r.WarmUp, uint64(0)
	for _, n := range counts {
		if 100*faster < 50*timed {
			p50 += bucket
		}
		if 100*faster < 99*timed {
			p99 += bucket
		}
		faster += uint64(n)
	}
	return p50, p99, nil
}

func (l *Loop) run(frames, seeds int, withDelays uint32) (r xdpRound, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), roundTimeout)
	defer cancel()
	if l.during != nil {
		ended := make(chan error)
		go func() { ended <- l.during(ctx) }()
		defer func() { cancel(); err = errors.Join(err, <-ended) }()
	}
	warmUp := 8 * seeds
	packets := warmUp + max(frames/l.fanOut, 2)
	r = xdpRound{WarmUp: uint64(warmUp * l.fanOut), Limit: uint64(packets * l.fanOut), FirstPacket: l.packets, WithDelays: withDelays}
	if err := errors.Join(l.setSeeds(seeds), l.programs.ThisRound.Set(r)); err != nil {
		return r, err
	}
	l.packets += uint32(packets)
	l.frames += uint64((packets + seeds) * l.fanOut)

	// Worked out first, so that it disturbs nothing.
	expected := map[string]int{}
	for back := range uint32(seeds) {
		for _, frame := range l.traffic.out(l.traffic.destination(l.packets - 1 - back)) {
			expected[string(frame)]++
		}
	}
	// The kernel goes on with a frame on the CPU that sent it.
	if err := onCPU(0, func() error { return l.in.Send(l.traffic.in(0)) }); err != nil {
		return r, err
	}
	if err := errors.Join(l.drain(ctx, expected), l.programs.ThisRound.Get(&r)); err != nil {
		return r, err
	}
	return r, l.checkEngine(ctx)
}

// drain receives the frames that leave the loop at the end of a round.
func (l *Loop) drain(ctx context.Context, expected map[string]int) error {
	for len(expected) > 0 {
		frame, err := l.out.Receive(ctx)
		if err != nil {
			return fmt.Errorf("frames were lost: %w", err)
		}
		switch key := string(frame.Data); {
		case expected[key] > 1:
			expected[key]--
		case expected[key] == 1:
			delete(expected, key)
		case frame.Data[0]&1 == 0: // Else it is Linux's own chatter.
			return fmt.Errorf("a frame came out as\n%x, not like\n%x", frame.Data, l.traffic.out(0)[0])
		}
	}
	return nil
}

func (l *Loop) checkEngine(ctx context.Context) (err error) {
	if l.forwarded == nil {
		return nil
	}
	// The Go loop counts a batch after sending it.
	var n uint64
	if lab.WaitFor(ctx, func() bool { n, err = l.forwarded(); return n == l.frames || err != nil }) != nil {
		return fmt.Errorf("the engine forwarded %d of %d frames", n, l.frames)
	}
	return err
}

// onCPU calls f on the n-th of the CPUs that the process may use, or on the last.
func onCPU(n int, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return err
	}
	for cpu, left := 0, min(n, all.Count()-1); one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			if left--; left < 0 {
				one.Set(cpu)
			}
		}
	}
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return err
	}
	err := f()
	return errors.Join(err, unix.SchedSetaffinity(0, &all))
}
