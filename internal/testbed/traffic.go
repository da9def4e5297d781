package testbed

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"
)

// LossTimeout is how long a packet may take before it counts as lost. It allows
// for a machine that is very busy.
const LossTimeout = 5 * time.Second

var errLost = errors.New("lost")

// Ping sends count pings of size bytes, one at a time, and fails at the first
// that gets no answer.
func Ping(ctx context.Context, from *Node, to netip.Addr, count, size int) error {
	for range count {
		brief, cancel := context.WithTimeoutCause(ctx, LossTimeout, errLost)
		_, err := from.Ping(brief, to, size)
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

// A Flow is a pair of ordinary UDP sockets. They close with the Net.
type Flow struct {
	fromName, toName string
	from, to         *net.UDPConn
}

// NewFlow opens a socket at the address of each node.
func NewFlow(from, to *Node) (*Flow, error) {
	sender, senderErr := from.ListenUDP(netip.AddrPortFrom(from.Addr, 0))
	receiver, receiverErr := to.ListenUDP(netip.AddrPortFrom(to.Addr, 0))
	return &Flow{from.Name(), to.Name(), sender, receiver}, errors.Join(senderErr, receiverErr)
}

// Reverse returns the flow that runs the other way between the same sockets.
func (f *Flow) Reverse() *Flow { return &Flow{f.toName, f.fromName, f.to, f.from} }

// Send sends one datagram, and waits until it has arrived intact, from the
// sender's own address.
func (f *Flow) Send(ctx context.Context, payload []byte) error {
	if err := f.send(ctx, payload); err != nil {
		return fmt.Errorf("UDP from %s to %s: %w", f.fromName, f.toName, err)
	}
	return nil
}

func (f *Flow) send(ctx context.Context, payload []byte) error {
	if err := f.to.SetReadDeadline(time.Now().Add(LossTimeout)); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { f.to.Close() })()
	if _, err := f.from.WriteTo(payload, f.to.LocalAddr()); err != nil {
		return err
	}
	got := make([]byte, len(payload)+1)
	n, source, err := f.to.ReadFrom(got)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		return fmt.Errorf("%w: %w", errLost, err)
	case source.String() != f.from.LocalAddr().String() || !bytes.Equal(got[:n], payload):
		return fmt.Errorf("a different datagram of %d bytes came from %v", n, source)
	}
	return nil
}

// Stream sends count random datagrams of size bytes, one at a time.
func (f *Flow) Stream(ctx context.Context, count, size int) error {
	for range count {
		if err := f.Send(ctx, Random(size)); err != nil {
			return err
		}
	}
	return nil
}

// RandomMark begins every payload, so that a dissector does not take it for some protocol.
const RandomMark = "rplfwd"

// Random returns size bytes that are random after RandomMark.
func Random(size int) []byte {
	data := make([]byte, size)
	rand.Read(data[copy(data, RandomMark):])
	return data
}

// Transfer sends size random bytes by TCP, has them sent back, and compares.
func Transfer(ctx context.Context, from, to *Node, size int) error {
	if err := transfer(ctx, from, to, Random(size)); err != nil {
		return fmt.Errorf("TCP from %s to %s: %w", from.Name(), to.Name(), err)
	}
	return nil
}

func transfer(ctx context.Context, from, to *Node, data []byte) error {
	listener, err := to.ListenTCP(netip.AddrPortFrom(to.Addr, 0))
	if err != nil {
		return err
	}
	defer listener.Close()
	go func() {
		// If this fails, the client sees its data cut short.
		if server, err := listener.Accept(); err == nil {
			defer server.Close()
			received, _ := io.ReadAll(server)
			_, _ = server.Write(received)
		}
	}()
	client, err := from.DialTCP(ctx, listener.Addr().(*net.TCPAddr).AddrPort())
	if err != nil {
		return err
	}
	defer client.Close()
	defer context.AfterFunc(ctx, func() { client.Close() })()
	_, writeErr := client.Write(data)
	closeErr := client.CloseWrite()
	echoed, readErr := io.ReadAll(client)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := errors.Join(writeErr, closeErr, readErr); err != nil {
		return err
	}
	if !bytes.Equal(echoed, data) {
		return fmt.Errorf("the %d bytes that came back differ from the %d sent", len(echoed), len(data))
	}
	return nil
}
