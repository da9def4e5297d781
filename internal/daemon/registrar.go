package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv6"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
)

// openRegistrar sets up a 6LBR on an ordinary host. It hears EDARs by a raw
// socket, on its ports or else on every interface, and answers by Linux's routes.
func (d *daemon) openRegistrar() error {
	raw, err := net.ListenIP("ip6:ipv6-icmp", nil)
	if err != nil {
		return fmt.Errorf("open a raw ICMPv6 socket: %w", err)
	}
	conn := ipv6.NewPacketConn(raw)
	d.onClose(conn.Close)
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(nd.TypeDAR)
	err = errors.Join(conn.SetICMPFilter(&filter), conn.SetControlMessage(ipv6.FlagDst|ipv6.FlagInterface, true))
	if err != nil {
		return fmt.Errorf("set up the raw ICMPv6 socket: %w", err)
	}
	interrupt := func() { _ = conn.SetReadDeadline(time.Unix(1, 0)) } // It fails only once closed.
	d.addTask(func(ctx context.Context) error {
		return interruptible(ctx, func() error { return d.readRequests(conn) }, interrupt)
	})
	return nil
}

func (d *daemon) readRequests(conn *ipv6.PacketConn) error {
	buf := make([]byte, wire.MinMTU)
	for {
		n, arrival, from, err := conn.ReadFrom(buf)
		if err != nil {
			return fmt.Errorf("read the raw ICMPv6 socket: %w", err)
		}
		sender, ok := from.(*net.IPAddr)
		if !ok || arrival == nil || !d.listensOn(arrival.IfIndex) || d.sink.routing.full() {
			continue
		}
		src, _ := netip.AddrFromSlice(sender.IP)
		dst, _ := netip.AddrFromSlice(arrival.Dst)
		message := bytes.Clone(buf[:n])
		d.sink.routing.offer(func(now time.Duration) { d.node.InputICMP(now, src, dst, message) })
	}
}

func (d *daemon) listensOn(ifindex int) bool {
	return len(d.ports) == 0 || slices.ContainsFunc(d.ports, func(p port) bool { return p.device.index.Load() == int64(ifindex) })
}
