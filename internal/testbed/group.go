package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/ipv6"
)

// probeInterval separates the probes for a group or address that is not yet routed.
const probeInterval = 50 * time.Millisecond

var probeMark = []byte("probe ")

// A Group is a multicast address, and ordinary sockets that have joined it. None of
// them names an interface.
type Group struct {
	Addr      netip.AddrPort
	listeners map[*Node]*net.UDPConn
}

// NewGroup returns a group that some nodes have joined.
func NewGroup(addr netip.AddrPort, listeners ...*Node) (*Group, error) {
	g := &Group{Addr: addr, listeners: map[*Node]*net.UDPConn{}}
	for _, n := range listeners {
		conn, err := n.ListenUDP(netip.AddrPortFrom(netip.IPv6Unspecified(), addr.Port()))
		if err == nil {
			err = ipv6.NewPacketConn(conn).JoinGroup(nil, net.UDPAddrFromAddrPort(addr))
		}
		if err != nil {
			return nil, fmt.Errorf("join %v at %s: %w", addr.Addr(), n.Name(), err)
		}
		g.listeners[n] = conn
	}
	return g, nil
}

// Leave closes a node's socket.
func (g *Group) Leave(n *Node) {
	g.listeners[n].Close()
	delete(g.listeners, n)
}

// sender returns a socket whose packets leave the link, and are not looped back.
func sender(n *Node) (*net.UDPConn, error) {
	conn, err := n.ListenUDP(netip.AddrPortFrom(n.Addr, 0))
	if err != nil {
		return nil, err
	}
	options := ipv6.NewPacketConn(conn)
	return conn, errors.Join(options.SetMulticastHopLimit(64), options.SetMulticastLoopback(false))
}

// Await sends probes until one has reached every listener but the sender.
func (g *Group) Await(ctx context.Context, from *Node) error {
	conn, err := sender(from)
	if err != nil {
		return err
	}
	defer conn.Close()
	for patience := probeInterval; ; patience += probeInterval {
		probe := slices.Concat(probeMark, Random(16))
		if err = g.deliver(conn, from, probe, patience); !errors.Is(err, errLost) || ctx.Err() != nil {
			return err
		}
	}
}

// Stream sends count datagrams, one at a time. Each must reach every listener once,
// and none may come back to the sender.
func (g *Group) Stream(ctx context.Context, from *Node, count, size int) error {
	conn, err := sender(from)
	if err != nil {
		return err
	}
	defer conn.Close()
	for ; count > 0 && err == nil; count-- {
		err = errors.Join(g.deliver(conn, from, Random(size), LossTimeout), context.Cause(ctx))
	}
	for n, listener := range g.listeners {
		if err == nil && !errors.Is(expect(listener, nil, time.Millisecond), errLost) {
			err = fmt.Errorf("multicast from %s: %s got a copy too many", from.Name(), n.Name())
		}
	}
	return err
}

func (g *Group) deliver(conn *net.UDPConn, from *Node, payload []byte, patience time.Duration) error {
	if _, err := conn.WriteToUDPAddrPort(payload, g.Addr); err != nil {
		return err
	}
	for n, listener := range g.listeners {
		if n == from {
			continue
		}
		if err := expect(listener, payload, patience); err != nil {
			return fmt.Errorf("multicast from %s to %s: %w", from.Name(), n.Name(), err)
		}
	}
	return nil
}

// expect reads the next datagram, which must be want. It skips old probes.
func expect(conn *net.UDPConn, want []byte, patience time.Duration) error {
	if err := conn.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	for buf := make([]byte, 2048); ; {
		switch n, err := conn.Read(buf); {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return errLost
		case err != nil || bytes.Equal(buf[:n], want):
			return err
		case !bytes.HasPrefix(buf[:n], probeMark):
			return errors.New("a copy too many, or a damaged one, has come")
		}
	}
}
