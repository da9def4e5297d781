package xsk

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Timeouts of poll, in milliseconds. No event tells that a frame has been sent
// or that a port is back, so Wait looks again while frames are queued.
const (
	sleepIdle     = -1
	sleepSending  = 1
	sleepPortDown = 100
)

// A waiter is what Wait sleeps on.
type waiter struct {
	eventfd int
	fds     []unix.PollFd // the eventfd, then the sockets
}

func (w *waiter) watch(fd int) {
	w.fds = append(w.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
}

// Wait sleeps until a socket has frames to receive or Wake is called. It
// returns early on a signal, and when queued frames call for another Flush.
func (u *UMEM) Wait() error {
	if u.config.BusyPoll {
		for _, s := range u.sockets {
			s.poll()
		}
		return nil
	}
	timeout := sleepIdle
	for _, s := range u.sockets {
		if s.sending == 0 {
			continue
		}
		if !s.portDown {
			timeout = sleepSending
			break
		}
		timeout = sleepPortDown
	}
	if _, err := unix.Poll(u.waiter.fds, timeout); errors.Is(err, unix.EINTR) {
		return nil
	} else if err != nil {
		return fmt.Errorf("wait for frames: %w", err)
	}
	if u.waiter.fds[0].Revents != 0 {
		var count [8]byte
		if _, err := unix.Read(u.waiter.eventfd, count[:]); err != nil {
			return fmt.Errorf("clear the wake-up: %w", err)
		}
	}
	return nil
}

// Wake ends the Wait in progress, or else the next one. Any goroutine may call
// it, until the UMEM is closed.
func (u *UMEM) Wake() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	// An open eventfd refuses a write only when it is full, and so is awake.
	_, _ = unix.Write(u.waiter.eventfd, one[:])
}
