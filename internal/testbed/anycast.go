package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"
)

// AnycastTable returns the table that makes a node a member of anycast targets.
func AnycastTable(target fmt.Stringer) string {
	return fmt.Sprintf("[subscription]\nanycast = [%q]\n", target)
}

// ServeAnycast has each member answer the datagrams for an address, from that
// address, with their payload and its own name. It lasts as long as the Net.
func ServeAnycast(addr netip.AddrPort, members ...*Node) error {
	for _, n := range members {
		conn, err := n.ListenUDP(addr)
		if err != nil {
			return err
		}
		go func() {
			for buf := make([]byte, 2048); ; {
				length, from, err := conn.ReadFromUDPAddrPort(buf)
				if err != nil {
					return
				}
				_, _ = conn.WriteToUDPAddrPort(append(buf[:length], n.Name()...), from) // The asker misses it.
			}
		}()
	}
	return nil
}

// An Asker is one flow to an anycast address.
type Asker struct {
	name string
	conn *net.UDPConn
	to   netip.AddrPort
}

// NewAsker opens a socket, which closes with the Net.
func NewAsker(from *Node, to netip.AddrPort) (*Asker, error) {
	conn, err := from.ListenUDP(netip.AddrPortFrom(from.Addr, 0))
	return &Asker{from.Name(), conn, to}, err
}

// Ask sends a datagram, and returns the name of the member that answers. A second
// answer fails the next call.
func (a *Asker) Ask(ctx context.Context) (member string, err error) {
	if member, err = a.ask(Random(32)); err != nil {
		return "", fmt.Errorf("anycast from %s: %w", a.name, err)
	}
	return member, context.Cause(ctx)
}

func (a *Asker) ask(payload []byte) (string, error) {
	_, err := a.conn.WriteToUDPAddrPort(payload, a.to)
	if err := errors.Join(err, a.conn.SetReadDeadline(time.Now().Add(LossTimeout))); err != nil {
		return "", err
	}
	buf := make([]byte, 2048)
	n, from, err := a.conn.ReadFromUDPAddrPort(buf)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errLost, err)
	}
	name, ok := bytes.CutPrefix(buf[:n], payload)
	if !ok || from != a.to {
		return "", fmt.Errorf("an answer too many has come from %v", from)
	}
	return string(name), nil
}
