package xsk

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// minFrame is an Ethernet header. Drivers assume that a frame has one.
const minFrame = 14

// A Socket receives and sends on one queue of one port.
type Socket struct {
	umem             *UMEM
	fd               int
	rx, tx           ring[unix.XDPDesc]
	fill, completion ring[uint64]

	// Frames that the kernel has, in each direction. Neither number exceeds
	// ringSize, so no ring overflows, and a stuck port cannot drain the pool.
	receiving, sending int
	ringSize           int

	portDown bool // as of the last attempt to transmit

	txFull, txInvalid, txDropped atomic.Uint64
}

// FD returns the socket's descriptor, to put in an XSKMAP.
func (s *Socket) FD() int { return s.fd }

// Receive fills batch, up to its capacity, with the frames that have arrived,
// and returns that part of it. It does not block.
func (s *Socket) Receive(batch []Frame) []Frame {
	batch = batch[:min(cap(batch), s.rx.ready())]
	if len(batch) == 0 {
		return batch
	}
	for i := range batch {
		desc := s.rx.advance()
		start := int(desc.Addr % ChunkSize)
		batch[i] = Frame{Start: start, End: start + int(desc.Len), chunk: chunkOf(desc.Addr)}
	}
	s.rx.release()
	s.receiving -= len(batch)
	return batch
}

// Send queues f for the next [UMEM.Flush]. It takes the frame in any case: if
// the port has no room, or f is outside its chunk or shorter than an Ethernet
// header, Send frees it, counts it in Stats and returns false.
func (s *Socket) Send(f Frame) bool {
	// The kernel skips a bad descriptor without giving its frame back.
	if f.Start < 0 || f.End > ChunkSize || f.End < f.Start || f.End-f.Start < minFrame {
		s.txInvalid.Add(1)
		s.umem.Free(f)
		return false
	}
	if s.sending == s.ringSize && !s.makeRoom() {
		s.txFull.Add(1)
		s.umem.Free(f)
		return false
	}
	*s.tx.advance() = unix.XDPDesc{Addr: f.chunk + uint64(f.Start), Len: uint32(f.End - f.Start)}
	s.sending++
	return true
}

// makeRoom transmits early, so that a burst may be longer than the ring.
func (s *Socket) makeRoom() bool {
	if !s.portDown {
		s.transmit()
	}
	return s.sending < s.ringSize
}

// transmit has the kernel send what is queued, and reaps what it has sent.
func (s *Socket) transmit() {
	if s.sending == 0 {
		return
	}
	s.tx.publish()
	if !s.umem.zeroCopy {
		s.copyOut()
	} else if c := &s.umem.config; c.AlwaysWake || c.BusyPoll || s.tx.needsWakeup() {
		s.kick()
	}
	s.reap()
}

// copyOut empties the transmit ring in copy mode, where frames leave only
// during a system call, and one call stops after 32 or at the first drop.
func (s *Socket) copyOut() {
	for unread := s.tx.unread(); unread > 0; {
		s.kick()
		// Older kernels move their index only at the end of the ring, so
		// completions count as progress too.
		before := unread
		unread = s.tx.unread()
		if s.reap() == 0 && unread == before {
			return
		}
	}
}

// kick tells the kernel that there are frames to send.
func (s *Socket) kick() {
	_, _, errno := unix.Syscall6(unix.SYS_SENDTO, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	s.portDown = errno == unix.ENETDOWN || errno == unix.ENXIO
	if errno == unix.EBUSY && !s.umem.zeroCopy {
		s.txDropped.Add(1)
	}
}

// reap returns sent frames to the pool, and says how many there were.
func (s *Socket) reap() int {
	n := s.completion.ready()
	if n == 0 {
		return 0
	}
	for range n {
		s.umem.push(chunkOf(*s.completion.advance()))
	}
	s.completion.release()
	s.sending -= n
	return n
}

// refill lends the kernel frames from the pool to receive into.
func (s *Socket) refill() {
	n := min(s.ringSize-s.receiving, len(s.umem.free))
	if n > 0 {
		for range n {
			*s.fill.advance() = s.umem.pop()
		}
		s.fill.publish()
		s.receiving += n
	}
	if s.umem.zeroCopy && s.fill.needsWakeup() {
		// This fails only on a port that is down, which has nothing to receive.
		s.poll()
	}
}

// poll has the driver receive.
func (s *Socket) poll() {
	_, _, _ = unix.Syscall6(unix.SYS_RECVFROM, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
}

// Stats counts a socket's losses since it was opened.
type Stats struct {
	RxDropped   uint64 // frames too long for a chunk, or with no chunk to go in
	RxRingFull  uint64 // frames that found the receive ring full
	RxFillEmpty uint64 // times that the kernel found no chunk; not a count of frames
	TxRingFull  uint64 // frames that Send had no room for
	TxInvalid   uint64 // frames whose bounds Send or the kernel refused
	TxDropped   uint64 // frames that the port refused in copy mode: too long, no carrier
}

// Stats returns the counts. Any goroutine may call it, until the UMEM is closed.
func (s *Socket) Stats() (Stats, error) {
	var kernel unix.XDPStatistics
	if err := getOption(s.fd, unix.XDP_STATISTICS, &kernel); err != nil {
		return Stats{}, fmt.Errorf("read AF_XDP statistics: %w", err)
	}
	return Stats{
		RxDropped:   kernel.Rx_dropped,
		RxRingFull:  kernel.Rx_ring_full,
		RxFillEmpty: kernel.Rx_fill_ring_empty_descs,
		TxRingFull:  s.txFull.Load(),
		TxInvalid:   s.txInvalid.Load() + kernel.Tx_invalid_descs,
		TxDropped:   s.txDropped.Load(),
	}, nil
}

// getOption reads one of the structured options that x/sys has no call for.
func getOption[T unix.XDPStatistics | unix.XDPMmapOffsets](fd, option int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
