package export

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"rplfwd/internal/tun"
)

// The netlink library sends one route and awaits one answer at a time, and allocates for
// each. This file sends a batch in one system call, and hears only of failures.

const (
	// sendLen is how many requests go in one call. Each may be answered with an error, and
	// all of those must fit Linux's default receive buffer.
	sendLen = 128
	// bufferLen holds the longest part of a dump.
	bufferLen = 32 << 10

	headersLen = unix.SizeofNlMsghdr + unix.SizeofRtMsg
	// The places in a struct rtmsg.
	dstLenAt, protocolAt = 1, 5
)

var native = binary.NativeEndian

// A route is one of ours in the kernel.
type route struct {
	table  uint32
	target netip.Prefix
}

// A change adds a route or removes it. Either may be so already.
type change struct {
	route
	wanted bool
}

// A socket reads and writes the routes of our protocol into one device, and no others.
type socket struct {
	fd     int
	device uint32
	buf    []byte
}

func openSocket(device int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	err = errors.Join(
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1)) // so that Linux filters dumps
	if err != nil {
		return nil, fmt.Errorf("set up netlink: %w", errors.Join(err, unix.Close(fd)))
	}
	return &socket{fd, uint32(device), make([]byte, bufferLen)}, nil
}

func (s *socket) close() {
	if s != nil {
		unix.Close(s.fd)
	}
}

// portID returns what the news of this socket's changes bears as its sender.
func (s *socket) portID() (uint32, error) {
	name, err := unix.Getsockname(s.fd)
	if err != nil {
		return 0, fmt.Errorf("name a netlink socket: %w", err)
	}
	return name.(*unix.SockaddrNetlink).Pid, nil
}

// apply makes all the changes that Linux accepts, and returns its first refusal.
func (s *socket) apply(changes []change) (refusal error) {
	for batch := range slices.Chunk(changes, sendLen) {
		b := s.buf[:0]
		for i, c := range batch {
			if c.wanted {
				// Without NLM_F_REPLACE or NLM_F_EXCL it goes beside any route of another's.
				b = s.appendRequest(b, unix.RTM_NEWROUTE, unix.NLM_F_CREATE, i, c.route)
			} else {
				b = s.appendRequest(b, unix.RTM_DELROUTE, 0, i, c.route)
			}
		}
		if err := s.send(b); err != nil {
			return err
		}
		if err := s.readRefusals(batch); refusal == nil {
			refusal = err
		}
	}
	return refusal
}

// readRefusals need not wait, since Linux carries out requests while they are sent.
func (s *socket) readRefusals(batch []change) (refusal error) {
	for {
		n, _, err := unix.Recvfrom(s.fd, s.buf, unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return refusal
		} else if err != nil {
			return err
		}
		for m := range messages(s.buf[:n]) {
			err := m.err()
			if i := m.sequence(); refusal == nil && i < len(batch) && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ESRCH) {
				refusal = fmt.Errorf("%v in table %d: %w", batch[i].target, batch[i].table, err)
			}
		}
	}
}

// list gives each the routes of every table but the main one, which are the TUN device's
// own, some hundreds at a time. After an error the socket is of no more use.
func (s *socket) list(each func([]route) error) error {
	if err := s.send(s.appendRequest(s.buf[:0], unix.RTM_GETROUTE, unix.NLM_F_DUMP, 0, route{})); err != nil {
		return err
	}
	var routes []route
	for done := false; !done; routes = routes[:0] {
		n, _, err := unix.Recvfrom(s.fd, s.buf, 0)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		for m := range messages(s.buf[:n]) {
			if done = m.kind() != unix.RTM_NEWROUTE; done {
				err = m.err()
			} else if r, ok := m.route(s.device); ok && r.table != unix.RT_TABLE_MAIN {
				routes = append(routes, r)
			}
		}
		if err := errors.Join(err, each(routes)); err != nil {
			return err
		}
	}
	return nil
}

func (s *socket) send(b []byte) error {
	return unix.Sendto(s.fd, b, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
}

// appendRequest lays a message out as rtnetlink(7) does. That for a dump has the zero route.
func (s *socket) appendRequest(b []byte, kind, flags uint16, sequence int, r route) []byte {
	start := len(b)
	b = native.AppendUint32(b, 0) // the length, which is set last
	b = native.AppendUint16(native.AppendUint16(b, kind), flags|unix.NLM_F_REQUEST)
	b = native.AppendUint32(native.AppendUint32(b, uint32(sequence)), 0)
	b = append(b, unix.AF_INET6, byte(max(r.target.Bits(), 0)), 0, 0, unix.RT_TABLE_UNSPEC, tun.RouteProtocol, unix.RT_SCOPE_UNIVERSE, unix.RTN_UNICAST)
	b = native.AppendUint32(b, 0)
	b = native.AppendUint32(appendAttribute(b, unix.RTA_OIF, 4), s.device)
	if r.target.IsValid() {
		addr := r.target.Addr().As16()
		b = native.AppendUint32(appendAttribute(b, unix.RTA_TABLE, 4), r.table)
		b = append(appendAttribute(b, unix.RTA_DST, len(addr)), addr[:]...)
	}
	native.PutUint32(b[start:], uint32(len(b)-start))
	return b
}

func appendAttribute(b []byte, kind uint16, valueLen int) []byte {
	return native.AppendUint16(native.AppendUint16(b, uint16(unix.SizeofRtAttr+valueLen)), kind)
}

// A message is one from Linux, with its header.
type message []byte

func aligned(n int) int { return (n + unix.NLMSG_ALIGNTO - 1) &^ (unix.NLMSG_ALIGNTO - 1) }

func messages(b []byte) iter.Seq[message] {
	const shortest = unix.SizeofNlMsghdr + 4
	return func(yield func(message) bool) {
		for len(b) >= shortest {
			n := int(native.Uint32(b))
			if n < shortest || n > len(b) || !yield(b[:n]) {
				return
			}
			b = b[min(aligned(n), len(b)):]
		}
	}
}

func (m message) kind() uint16  { return native.Uint16(m[4:]) }
func (m message) sequence() int { return int(native.Uint32(m[8:])) }

// err returns the outcome in an NLMSG_ERROR or NLMSG_DONE.
func (m message) err() error {
	if errno := -int32(native.Uint32(m[unix.SizeofNlMsghdr:])); errno != 0 {
		return unix.Errno(errno)
	}
	return nil
}

// route reads an RTM_NEWROUTE, and reports whether it is of our protocol and into the device.
func (m message) route(device uint32) (r route, ours bool) {
	if len(m) < headersLen || m[unix.SizeofNlMsghdr+protocolAt] != tun.RouteProtocol {
		return r, false
	}
	addr := netip.IPv6Unspecified()
	for b := m[headersLen:]; len(b) >= unix.SizeofRtAttr; {
		n := int(native.Uint16(b))
		if n < unix.SizeofRtAttr || n > len(b) {
			return r, false
		}
		switch kind, value := native.Uint16(b[2:]), b[unix.SizeofRtAttr:n]; {
		case kind == unix.RTA_DST:
			addr, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_TABLE && len(value) == 4:
			r.table = native.Uint32(value)
		case kind == unix.RTA_OIF && len(value) == 4:
			ours = native.Uint32(value) == device
		}
		b = b[min(aligned(n), len(b)):]
	}
	r.target = netip.PrefixFrom(addr, int(m[unix.SizeofNlMsghdr+dstLenAt]))
	return r, ours && r.target.IsValid()
}
