package netdev

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A Signal says that something in the kernel has changed, but not what. Its
// user reads the whole state again, so a lost notification costs nothing, and
// a burst of them costs one reading.
type Signal struct {
	changed chan struct{}
	sockets []*os.File
	readers sync.WaitGroup
}

// NewSignal returns a Signal with no subscription.
func NewSignal() *Signal { return &Signal{changed: make(chan struct{}, 1)} }

// Changed yields once after any number of changes.
func (s *Signal) Changed() <-chan struct{} { return s.changed }

// Subscribe joins multicast groups of a netlink protocol. With a filter, only
// the messages that it accepts are changes.
func (s *Signal) Subscribe(protocol int, filter func(syscall.NetlinkMessage) bool, groups ...int) error {
	return s.subscribe(protocol, nil, filter, groups...)
}

// subscribe can also have Linux filter, by a program. What that rejects causes no overrun.
func (s *Signal) subscribe(protocol int, program []bpf.Instruction, filter func(syscall.NetlinkMessage) bool, groups ...int) error {
	assembled, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return fmt.Errorf("open netlink: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	if len(assembled) > 0 {
		err = errors.Join(err, attachFilter(fd, assembled))
	}
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		return fmt.Errorf("subscribe to netlink: %w", errors.Join(err, socket.Close()))
	}
	s.sockets = append(s.sockets, socket)
	s.readers.Go(func() { s.read(socket, filter) })
	return nil
}

func (s *Signal) read(socket *os.File, filter func(syscall.NetlinkMessage) bool) {
	buf := make([]byte, 1<<16)
	for {
		n, err := socket.Read(buf)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		// Any other error is an overrun, which may have hidden a change.
		if err == nil && filter != nil {
			messages, err := syscall.ParseNetlinkMessage(buf[:n])
			if err == nil && !slices.ContainsFunc(messages, filter) {
				continue
			}
		}
		s.Raise()
	}
}

// Raise acts as a change does. Any goroutine may call it.
func (s *Signal) Raise() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// Close ends the subscriptions.
func (s *Signal) Close() {
	for _, socket := range s.sockets {
		socket.Close()
	}
	s.readers.Wait()
}
