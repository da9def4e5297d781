package netdev

import (
	"fmt"

	"golang.org/x/sys/unix"

	"rplfwd/internal/wire"
)

// A Relay has Linux route whole IPv6 packets, and resolve their next hops. Any
// goroutine may send, until it is closed.
type Relay struct{ fd int }

// OpenRelay returns a Relay.
func OpenRelay() (*Relay, error) {
	// IPPROTO_RAW implies IPV6_HDRINCL, and receives nothing.
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return nil, fmt.Errorf("open a raw IPv6 socket: %w", err)
	}
	// Packets that wait for a neighbour are charged to the socket, and those
	// for one dead neighbour can fill a buffer of the default size.
	growBuffers(fd)
	return &Relay{fd: fd}, nil
}

// Send sends a packet as it is, or fails. It never blocks.
func (r *Relay) Send(packet wire.IPv6) error {
	return unix.Sendto(r.fd, packet, 0, &unix.SockaddrInet6{Addr: packet.Dst().Netip().As16()})
}

// Close closes the socket.
func (r *Relay) Close() error { return unix.Close(r.fd) }
