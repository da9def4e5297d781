package testbed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"rplfwd/internal/lab"
)

const (
	streamInterval = time.Millisecond
	streamBurst    = 4
	// streamWindow bounds the datagrams under way, so that no queue overflows however
	// busy the machine is.
	streamWindow = 64
)

// Numbered keeps numbered datagrams going both ways from before during is called
// until after it returns, several at a time. Each must arrive once, in any order.
// It returns how many there were.
func (f *Flow) Numbered(ctx context.Context, during func()) (total int, err error) {
	streams := []*numberedStream{{Flow: f}, {Flow: f.Reverse()}}
	sending, stop := context.WithCancel(ctx)
	defer stop()
	var running sync.WaitGroup
	for _, s := range streams {
		running.Go(func() { s.err = s.run(sending) })
	}
	awaitProgress := func() {
		for _, s := range streams {
			mark := s.arrived.Load() + 2*streamBurst
			_ = lab.WaitFor(ctx, func() bool { return s.arrived.Load() > mark || s.ended.Load() }) // run reports why.
		}
	}
	awaitProgress()
	during()
	awaitProgress()
	stop()
	running.Wait()
	for _, s := range streams {
		if total += int(s.arrived.Load()); s.err != nil {
			err = errors.Join(err, fmt.Errorf("UDP from %s to %s: %w", s.fromName, s.toName, s.err))
		}
	}
	return total, errors.Join(err, context.Cause(ctx))
}

type numberedStream struct {
	*Flow
	arrived atomic.Int64
	ended   atomic.Bool
	err     error
}

// run sends until ctx ends, and then waits for what is under way.
func (s *numberedStream) run(ctx context.Context) error {
	defer s.ended.Store(true)
	underWay := map[uint64]bool{}
	for next := uint64(0); ctx.Err() == nil || len(underWay) > 0; {
		patience := LossTimeout
		for i := 0; i < streamBurst && ctx.Err() == nil && len(underWay) < streamWindow; i++ {
			if _, err := s.from.WriteTo(binary.BigEndian.AppendUint64([]byte(RandomMark), next), s.to.LocalAddr()); err != nil {
				return err
			}
			underWay[next], patience = true, streamInterval
			next++
		}
		if err := s.receive(underWay, patience); err != nil {
			return fmt.Errorf("after %d datagrams: %w", next, err)
		}
	}
	return nil
}

// receive takes datagrams for a short patience, or else just one.
func (s *numberedStream) receive(underWay map[uint64]bool, patience time.Duration) error {
	if err := s.to.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	var buf [len(RandomMark) + 8]byte
	for {
		_, err := s.to.Read(buf[:])
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
			if patience == LossTimeout {
				return fmt.Errorf("%d are %w", len(underWay), errLost)
			}
			return nil
		} else if err != nil {
			return err
		}
		number := binary.BigEndian.Uint64(buf[len(RandomMark):])
		if !underWay[number] {
			return fmt.Errorf("number %d has come twice", number)
		}
		delete(underWay, number)
		if s.arrived.Add(1); patience == LossTimeout {
			return nil
		}
	}
}
