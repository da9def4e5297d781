package lab

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	tapBuffer = 32 << 20 // bytes of unread frames that the kernel keeps
	maxFrame  = 1 << 17  // above the largest MTU and offloaded segment
)

// A Tap is a raw packet socket on one link. It sees what Linux receives and
// sends there, apart from its own frames. It does not see what XDP or AF_XDP
// takes or sends on that link: tap the peer, or a bridge in between.
//
// One goroutine at a time may receive, while others send.
type Tap struct {
	file    *os.File
	raw     syscall.RawConn
	buf     []byte
	dropped int
}

// A Frame is an Ethernet frame seen by a Tap.
type Frame struct {
	Data     []byte
	Time     time.Time // the kernel's stamp, comparable between taps
	Outgoing bool      // sent by the tap's namespace, not received by it
}

// Tap opens a tap on a link. It queues frames from now on.
func (n *Namespace) Tap(dev string) (*Tap, error) {
	t := &Tap{buf: make([]byte, maxFrame)}
	if err := n.onLink("tap", dev, t.open); err != nil {
		return nil, err
	}
	if err := n.lab.adopt(t); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Tap) open(link netlink.Link) error {
	// Protocol 0 receives nothing before bind, so no other link's frames get in.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	t.file = os.NewFile(uintptr(fd), "tap "+link.Attrs().Name)
	t.raw, err = t.file.SyscallConn()
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	err = errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, tapBuffer),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Attrs().Index}))
	if err != nil {
		return errors.Join(err, t.Close())
	}
	return nil
}

// Send sends one Ethernet frame as it is, without padding.
func (t *Tap) Send(frame []byte) error {
	_, err := t.file.Write(frame)
	return err
}

// Receive returns the next frame. Once ctx has ended it returns the frames that
// are already queued and then the cause, so an ended ctx drains a capture.
func (t *Tap) Receive(ctx context.Context) (Frame, error) {
	var frame Frame
	var readErr error
	try := func(fd uintptr) bool {
		frame, readErr = t.read(int(fd))
		return !errors.Is(readErr, unix.EAGAIN)
	}
	release := interruptOn(ctx, t.file.SetReadDeadline)
	err := t.raw.Read(try)
	release()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = t.raw.Control(func(fd uintptr) {
			if !try(fd) {
				readErr = context.Cause(ctx)
			}
		})
	}
	if err != nil {
		return Frame{}, err
	}
	return frame, readErr
}

func (t *Tap) read(fd int) (Frame, error) {
	var stamp struct{ Sec, Nsec int64 }
	control := make([]byte, unix.CmsgSpace(binary.Size(stamp)))
	length, _, _, from, err := unix.Recvmsg(fd, t.buf, control, 0)
	if err != nil {
		return Frame{}, os.NewSyscallError("recvmsg", err)
	}
	if _, err := binary.Decode(control[unix.CmsgLen(0):], binary.NativeEndian, &stamp); err != nil {
		return Frame{}, err
	}
	link, ok := from.(*unix.SockaddrLinklayer)
	return Frame{
		Data:     bytes.Clone(t.buf[:length]),
		Time:     time.Unix(stamp.Sec, stamp.Nsec),
		Outgoing: ok && link.Pkttype == unix.PACKET_OUTGOING,
	}, nil
}

// Dropped returns how many frames the tap has missed because its queue was
// full. One goroutine at a time may call it.
func (t *Tap) Dropped() (int, error) {
	var statsErr error
	err := t.raw.Control(func(fd uintptr) {
		var stats *unix.TpacketStats
		stats, statsErr = unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if statsErr == nil {
			t.dropped += int(stats.Drops) // Reading resets the kernel's count.
		}
	})
	return t.dropped, errors.Join(err, statsErr)
}

// Close closes the tap and ends a Receive in progress.
func (t *Tap) Close() error { return t.file.Close() }
