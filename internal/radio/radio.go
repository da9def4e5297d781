// Package radio is a port that carries IEEE 802.15.4 frames in ZEP over UDP. Towards the
// fast path it deals in whole 6LoWPAN packets behind a header of wire.RadioHeaderLen
// bytes; compression is the fast path's, and fragmentation (RFC 4944 §5.3) is done here.
package radio

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/zep"
	"rplfwd/tables"
)

// MinFrameSize leaves a first fragment room for the longest IPHC and UDP header.
const MinFrameSize = 80

// A Config describes a port.
type Config struct {
	Listen netip.AddrPort
	// Peer is the only one that is heard and sent to. Without it, the port sends to
	// those that it has heard from.
	Peer netip.AddrPort

	Addr      wire.LinkAddr // short or extended
	PAN       uint16
	Channel   uint8
	FrameSize int // of the longest frame that is sent, with its FCS

	Reassemblies      int // datagrams that can wait for fragments at once
	ReassemblyTimeout time.Duration
}

// A Port is one UDP socket, and one station of a PAN.
type Port struct {
	conn *net.UDPConn
	raw  syscall.RawConn

	mu sync.Mutex
	*mac
}

// Open binds cfg.Listen, and no other address. t has the contexts and roots that say
// how long a compressed packet really is.
func Open(cfg Config, t *tables.Tables) (*Port, error) {
	network := "udp6"
	if cfg.Listen.Addr().Is4() {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(cfg.Listen))
	switch {
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return nil, fmt.Errorf("this machine has no address %v; add it, or change the key listen", cfg.Listen.Addr())
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("another program has %v; stop it, or change the key listen", cfg.Listen)
	case err != nil:
		return nil, err
	}
	p := &Port{conn: conn}
	const socketBuffer = 1 << 20 // A packet is a burst of small datagrams.
	if p.raw, err = conn.SyscallConn(); err == nil {
		err = conn.SetReadBuffer(socketBuffer)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	p.mac = newMAC(cfg, t, p.write)
	// A neighbour may still hold the numbers of the last run.
	p.sequence, p.tag = rand.Uint32(), uint16(rand.Uint32())
	return p, nil
}

// write sends a datagram, and fails where it would have to wait.
func (p *Port) write(datagram []byte, to netip.AddrPort) (err error) {
	var addr unix.Sockaddr = &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}
	if to.Addr().Is4() {
		addr = &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	}
	closed := p.raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), datagram, unix.MSG_DONTWAIT, addr) })
	return errors.Join(closed, err)
}

// Send sends a packet of the fast path's, or counts why not. Any goroutine may call it.
func (p *Port) Send(packet []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.send(time.Now(), packet)
}

// Run gives input each packet that arrives, until Interrupt. input may call Send.
func (p *Port) Run(input func(packet []byte)) error {
	datagram := make([]byte, zep.HeaderLen+zep.MaxFrameLen)
	buf := make([]byte, 0, wire.RadioHeaderLen+linkfrag.MaxSize)
	for {
		n, from, err := p.conn.ReadFromUDPAddrPort(datagram)
		if err != nil {
			return err
		}
		p.mu.Lock()
		packet := p.receive(time.Now(), buf, datagram[:n], from)
		p.mu.Unlock()
		if packet != nil {
			input(packet)
		}
	}
}

// Interrupt makes Run return. Send still works.
func (p *Port) Interrupt() { _ = p.conn.SetReadDeadline(time.Unix(0, 0)) } // It fails only once closed.

// Close closes the socket.
func (p *Port) Close() error { return p.conn.Close() }

// Counters returns the counts by name. Any goroutine may call it.
func (p *Port) Counters() []Counter {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.counters(time.Now())
}
