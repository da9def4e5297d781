package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
)

// socketBuffer holds a burst of some thousand control messages.
const socketBuffer = 4 << 20

// A PacketSocket sends whole frames by one device. Any goroutine may send,
// until it is closed. One that is opened for index 0 has no device until Bind.
type PacketSocket struct {
	file      *os.File
	fd        int
	etherType uint16
}

// OpenSender returns a socket that receives nothing.
func OpenSender(d Device) (*PacketSocket, error) { return openPacket(d, 0, nil) }

// OpenND returns a socket that also receives a copy of the Neighbor Discovery
// messages that reach Linux on d.
func OpenND(d Device) (*PacketSocket, error) {
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OTHERHOST, SkipTrue: 6}, // also another VLAN's
		bpf.LoadAbsolute{Off: wire.EthernetLen + wire.NextHeaderOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: wire.ProtoICMP, SkipTrue: 4},
		bpf.LoadAbsolute{Off: wire.EthernetLen + wire.IPv6Len, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: nd.TypeRA, SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: nd.TypeNA, SkipTrue: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return nil, err
	}
	return openPacket(d, wire.EtherTypeIPv6, filter)
}

func openPacket(d Device, etherType uint16, filter []bpf.RawInstruction) (*PacketSocket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	s := &PacketSocket{file: os.NewFile(uintptr(fd), d.Name), fd: fd, etherType: etherType}
	growBuffers(fd)
	if err = attachFilter(fd, filter); err == nil && d.Index != 0 {
		err = s.Bind(d)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Bind moves the socket to a device.
func (s *PacketSocket) Bind(d Device) error {
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, s.etherType))
	if err := unix.Bind(s.fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: d.Index}); err != nil {
		return fmt.Errorf("bind a packet socket: %w", err)
	}
	return nil
}

// growBuffers is best effort: without CAP_NET_ADMIN the defaults stay.
func growBuffers(fd int) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
}

func attachFilter(fd int, filter []bpf.RawInstruction) error {
	if filter == nil {
		return nil
	}
	program := make([]unix.SockFilter, len(filter))
	for i, in := range filter {
		program[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

// HearAllGroups opens the multicast filter of d for as long as the socket is
// open. A NIC would otherwise discard the groups that Linux has not joined.
func (s *PacketSocket) HearAllGroups(d Device) error {
	request := &unix.PacketMreq{Ifindex: int32(d.Index), Type: unix.PACKET_MR_ALLMULTI}
	if err := unix.SetsockoptPacketMreq(s.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, request); err != nil {
		return fmt.Errorf("receive all multicast: %w", err)
	}
	return nil
}

// Send sends a frame as it is, or fails. It never blocks.
func (s *PacketSocket) Send(frame []byte) error {
	_, err := unix.Write(s.fd, frame)
	return err
}

// Receive waits for a frame, through times when the device is down.
func (s *PacketSocket) Receive(buf []byte) ([]byte, error) {
	for {
		n, err := s.file.Read(buf)
		if !errors.Is(err, unix.ENETDOWN) {
			return buf[:n], err
		}
	}
}

// Interrupt makes this Receive and all later ones fail.
func (s *PacketSocket) Interrupt() { _ = s.file.SetReadDeadline(time.Unix(1, 0)) } // It fails only once closed.

// Close closes the socket.
func (s *PacketSocket) Close() error { return s.file.Close() }
