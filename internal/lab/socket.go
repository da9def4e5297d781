package lab

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
)

// ListenUDP opens a UDP socket in the namespace. The zero AddrPort means any
// address and a free port.
func (n *Namespace) ListenUDP(addr netip.AddrPort) (*net.UDPConn, error) {
	return open(n, "open a UDP socket", func() (*net.UDPConn, error) {
		return net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	})
}

// ListenTCP opens a listening TCP socket in the namespace.
func (n *Namespace) ListenTCP(addr netip.AddrPort) (*net.TCPListener, error) {
	return open(n, "open a TCP socket", func() (*net.TCPListener, error) {
		return net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	})
}

// DialTCP connects from the namespace to addr.
func (n *Namespace) DialTCP(ctx context.Context, addr netip.AddrPort) (*net.TCPConn, error) {
	return open(n, "connect", func() (*net.TCPConn, error) {
		return new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, addr)
	})
}

// open makes a socket inside the namespace, for the lab to close.
func open[S io.Closer](n *Namespace, action string, create func() (S, error)) (socket S, err error) {
	err = n.Do(func() error {
		socket, err = create()
		return err
	})
	if err != nil {
		return socket, n.wrap(action, err)
	}
	return socket, n.lab.adopt(socket)
}

// Ping sends one ICMPv6 Echo Request with size bytes of random data, and waits
// until they come back or ctx ends. It returns the round-trip time. The zone of
// a link-local dst must be an interface index, since Go caches names across
// namespaces.
func (n *Namespace) Ping(ctx context.Context, dst netip.Addr, size int) (rtt time.Duration, err error) {
	err = n.Do(func() error {
		rtt, err = ping(ctx, dst, size)
		return err
	})
	return rtt, n.wrap("ping "+dst.String(), err)
}

func ping(ctx context.Context, dst netip.Addr, size int) (time.Duration, error) {
	conn, err := net.ListenIP("ip6:ipv6-icmp", nil)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	defer interruptOn(ctx, conn.SetReadDeadline)()

	// The identifier, sequence number and data are all random (RFC 4443 §4.1).
	body := make([]byte, 4+size)
	rand.Read(body)
	message := icmp.Message{Type: ipv6.ICMPTypeEchoRequest, Body: &icmp.RawBody{Data: body}}
	request, err := message.Marshal(nil) // Linux fills in the checksum.
	if err != nil {
		return 0, err
	}
	start := time.Now()
	if _, err := conn.WriteToIP(request, &net.IPAddr{IP: dst.AsSlice(), Zone: dst.Zone()}); err != nil {
		return 0, err
	}
	reply := make([]byte, len(request)+1)
	for {
		length, _, err := conn.ReadFromIP(reply)
		if err != nil {
			return 0, blame(ctx, err)
		}
		if length == len(request) && ipv6.ICMPType(reply[0]) == ipv6.ICMPTypeEchoReply && bytes.HasSuffix(reply[:length], body) {
			return time.Since(start), nil
		}
	}
}

// interruptOn makes reads fail once ctx ends, until release is called.
// A deadline can fail to be set only on a closed socket, whose reads fail too.
func interruptOn(ctx context.Context, setDeadline func(time.Time) error) (release func()) {
	fired := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = setDeadline(time.Unix(1, 0))
		close(fired)
	})
	return func() {
		if !stop() {
			<-fired
			_ = setDeadline(time.Time{})
		}
	}
}

// blame returns why ctx ended, if it has, and otherwise err.
func blame(ctx context.Context, err error) error {
	if cause := context.Cause(ctx); cause != nil {
		return cause
	}
	return err
}
