package closedloop

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
)

const roundTimeout = 30 * time.Second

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
	rounds, err := l.run(frames, max(1, min(inFlight, maxCopies/l.fanOut)), 0)
	if err != nil {
		return 0, err
	}
	laps, started, ended := uint64(0), rounds[0].Started, rounds[0].Ended
	for _, r := range rounds {
		laps, started, ended = laps+r.timed(), min(started, r.Started), max(ended, r.Ended)
	}
	return float64(laps) / time.Duration(ended-started).Seconds(), nil
}

func (r xdpRound) timed() uint64 { return r.Limit - 1 - r.WarmUp }

// Delays sends one frame round so many times, and returns the median and the 99th
// percentile of its laps.
func (l *Loop) Delays(laps int) (p50, p99 time.Duration, err error) {
	const bucket = 16 * time.Nanosecond
	counts := make([]uint32, l.programs.Delays.Size()/4)
	if err := l.programs.Delays.Set(counts); err != nil {
		return 0, 0, err
	}
	rounds, err := l.run(laps, 1, 1)
	if err = errors.Join(err, l.programs.Delays.Get(counts)); err != nil {
		return 0, 0, err
	}
	timed, faster := rounds[0].timed(), uint64(0)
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

func (l *Loop) run(frames, seeds int, withDelays uint32) (_ []xdpRound, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), roundTimeout)
	defer cancel()
	if l.during != nil {
		ended := make(chan error)
		go func() { ended <- l.during(ctx) }()
		defer func() { cancel(); err = errors.Join(err, <-ended) }()
	}
	var rounds [maxQueues]xdpRound
	expected, warmUp := map[string]int{}, 8*seeds
	packets := warmUp + max(frames/l.fanOut/l.traffic.queues, 2)
	for queue := range l.traffic.queues {
		rounds[queue] = xdpRound{WarmUp: uint64(warmUp * l.fanOut), Limit: uint64(packets * l.fanOut), FirstPacket: l.packets, WithDelays: withDelays}
		l.packets += uint32(packets)
		l.frames += uint64((packets + seeds) * l.fanOut)
		for back := range uint32(seeds) {
			for _, frame := range l.traffic.out(l.traffic.destination(l.packets - 1 - back)) {
				expected[string(frame)]++
			}
		}
	}
	if err := errors.Join(l.setSeeds(seeds), l.programs.Rounds.Set(rounds)); err != nil {
		return nil, err
	}
	if err := l.start(); err != nil {
		return nil, err
	}
	if err := errors.Join(l.drain(ctx, expected), l.programs.Rounds.Get(&rounds)); err != nil {
		return nil, err
	}
	return rounds[:l.traffic.queues], l.checkEngine(ctx)
}

// start sends each queue's first frame. The kernel goes on with it on the CPU that sent it.
func (l *Loop) start() (err error) {
	first, sent := l.traffic.in(0), make(chan error)
	for queue := range l.traffic.queues {
		go func() { sent <- lab.OnCPU(queue, func() error { _, err := unix.Write(l.sender, first); return err }) }()
	}
	for range l.traffic.queues {
		err = errors.Join(err, <-sent)
	}
	return err
}

// drain receives the frames that leave the loop at the end of a round.
func (l *Loop) drain(ctx context.Context, expected map[string]int) error {
	for len(expected) > 0 {
		frame, err := l.out.Receive(ctx)
		if err != nil {
			return fmt.Errorf("frames were lost: %w", err)
		}
		switch key := string(frame.Data); {
		case frame.Outgoing:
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
