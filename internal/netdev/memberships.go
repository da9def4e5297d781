package netdev

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// groupsPerSocket stays within the least net.core.optmem_max that Linux has
// shipped with, 10 KiB.
const groupsPerSocket = 128

// Memberships has Linux listen to groups on one device. Its sockets are not
// bound, so they receive nothing. They are made in the namespace of the thread
// that calls Set. The zero value has no groups.
type Memberships struct {
	index   int
	joined  map[netip.Addr]int // to the socket
	sockets map[int]int        // to how many groups it has
}

// Set makes these the groups, on the device of an index; with 0, on none. A later
// call tries again what failed.
func (m *Memberships) Set(index int, groups map[netip.Addr]bool) error {
	if index != m.index {
		m.Close()
		*m = Memberships{index: index, joined: map[netip.Addr]int{}, sockets: map[int]int{}}
	}
	if index == 0 {
		return nil
	}
	for group, fd := range m.joined {
		if groups[group] {
			continue
		}
		if err := m.change(fd, unix.IPV6_LEAVE_GROUP, group); err != nil {
			return fmt.Errorf("leave %v: %w", group, err)
		}
		delete(m.joined, group)
		m.sockets[fd]--
	}
	for group := range groups {
		if _, have := m.joined[group]; have {
			continue
		}
		if err := m.join(group); err != nil {
			return fmt.Errorf("join %v: %w", group, err)
		}
	}
	return nil
}

func (m *Memberships) join(group netip.Addr) error {
	fd, err := m.socketWithRoom()
	if err == nil {
		err = m.change(fd, unix.IPV6_JOIN_GROUP, group)
	}
	if errors.Is(err, unix.ENOMEM) {
		return fmt.Errorf("%w; raise net.core.optmem_max", err)
	}
	if err == nil {
		m.joined[group] = fd
		m.sockets[fd]++
	}
	return err
}

func (m *Memberships) socketWithRoom() (int, error) {
	for fd, groups := range m.sockets {
		if groups < groupsPerSocket {
			return fd, nil
		}
	}
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		m.sockets[fd] = 0
	}
	return fd, err
}

func (m *Memberships) change(fd, option int, group netip.Addr) error {
	return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, option, &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(m.index)})
}

// Close leaves every group.
func (m *Memberships) Close() {
	for fd := range m.sockets {
		unix.Close(fd)
	}
	*m = Memberships{}
}
