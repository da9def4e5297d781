// Package lab builds throwaway networks out of Linux namespaces, for the demo,
// the tests and the benchmarks. It needs root and no other program.
//
// Namespaces have no name in the file system: file descriptors and processes
// hold them, and the processes die with their parent. So nothing is left even
// after kill -9, apart from what [Namespace.Publish] made.
package lab

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	pollInterval = 2 * time.Millisecond
	// settleTimeout bounds the wait for work that the kernel defers, such as
	// raising a link or installing an address.
	settleTimeout = 10 * time.Second
)

// A Lab owns namespaces and all that is made in them. The zero value is an
// empty lab. It is safe for concurrent use.
type Lab struct {
	mu     sync.Mutex
	undo   []func() error
	closed bool
}

// Close kills the lab's processes, closes its sockets and removes its
// namespaces, newest first. A second call does nothing.
func (l *Lab) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var errs []error
	for _, undo := range slices.Backward(l.undo) {
		errs = append(errs, undo())
	}
	l.undo, l.closed = nil, true
	return errors.Join(errs...)
}

// onClose has Close call undo. In a closed lab it calls undo now and fails.
func (l *Lab) onClose(undo func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return errors.Join(errors.New("the lab is closed"), undo())
	}
	l.undo = append(l.undo, undo)
	return nil
}

// adopt has Close close a socket, which its user may close earlier.
func (l *Lab) adopt(socket io.Closer) error {
	return l.onClose(func() error {
		err := socket.Close()
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrClosed) {
			return nil
		}
		return err
	})
}

// WaitFor polls cond until it holds. If ctx ends first, it returns the cause.
func WaitFor(ctx context.Context, cond func() bool) error {
	tick := time.NewTicker(pollInterval)
	defer tick.Stop()
	for !cond() {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-tick.C:
		}
	}
	return nil
}

// settle waits for the kernel to finish deferred work.
func settle(done func() bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	return WaitFor(ctx, done)
}
