package xsk

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	kernelHeadroom  = 256 // XDP_PACKET_HEADROOM
	maxHeadroom     = ChunkSize / 2
	defaultRingSize = 512
	maxRingSize     = 1 << 16
	maxFrames       = 1 << 20
	hugePageSize    = 2 << 20

	// The kernel frees a queue some time after its socket is closed.
	bindPatience = 5 * time.Second
	bindInterval = 5 * time.Millisecond
)

// A Queue is one queue of a port in the calling thread's network namespace.
type Queue struct {
	Ifindex int
	ID      int
}

// Config sizes a UMEM. A field that is zero takes its default.
type Config struct {
	// Headroom is the room before a received or allocated frame, including the
	// kernel's 256 bytes, which are the default. The most is half a chunk.
	// Frames longer than ChunkSize-Headroom are dropped on arrival.
	Headroom int

	// RingSize is how many frames a socket holds in each direction: a power of
	// two up to 65,536, and 512 by default.
	RingSize int

	// Frames is the number of chunks, up to 2^20. It must exceed RingSize for
	// each socket, which they keep to receive into. The default lets every
	// socket fill both directions, and leaves RingSize more.
	Frames int

	// HugePages takes the UMEM from the pool of huge pages or, if that has too few,
	// asks for transparent ones.
	HugePages bool

	// BusyPoll makes Wait run the drivers' receive routines in place of sleeping.
	BusyPoll bool

	// AlwaysWake wakes a zero-copy driver for every batch that is sent, without its
	// asking.
	AlwaysWake bool
}

func (c Config) withDefaults(sockets int) Config {
	c.Headroom = cmp.Or(c.Headroom, kernelHeadroom)
	c.RingSize = cmp.Or(c.RingSize, defaultRingSize)
	c.Frames = cmp.Or(c.Frames, (2*sockets+1)*c.RingSize)
	return c
}

func (c Config) check(queues []Queue) error {
	switch {
	case len(queues) == 0:
		return errors.New("no queues")
	case c.Headroom < kernelHeadroom || c.Headroom > maxHeadroom:
		return fmt.Errorf("headroom %d is not from %d to %d", c.Headroom, kernelHeadroom, maxHeadroom)
	case c.RingSize < 1 || c.RingSize > maxRingSize || c.RingSize&(c.RingSize-1) != 0:
		return fmt.Errorf("ring size %d is not a power of two up to %d", c.RingSize, maxRingSize)
	case c.Frames <= len(queues)*c.RingSize || c.Frames > maxFrames:
		return fmt.Errorf("frame count %d is not from %d to %d", c.Frames, len(queues)*c.RingSize+1, maxFrames)
	}
	for i, q := range queues {
		if slices.Contains(queues[:i], q) {
			return fmt.Errorf("queue %d of interface %d is listed twice", q.ID, q.Ifindex)
		}
	}
	return nil
}

// Open makes a UMEM with a socket on each queue, ready to receive what an XDP
// program redirects to it. It runs zero-copy if every port can, and otherwise
// in copy mode. It waits up to five seconds for queues that are still taken.
func Open(config Config, queues ...Queue) (*UMEM, error) {
	config = config.withDefaults(len(queues))
	if err := config.check(queues); err != nil {
		return nil, fmt.Errorf("open AF_XDP: %w", err)
	}
	u, err := open(config, queues, true)
	// Drivers refuse zero-copy with a variety of errors.
	if err != nil && !errors.Is(err, unix.EBUSY) {
		u, err = open(config, queues, false)
	}
	if err != nil {
		return nil, fmt.Errorf("open AF_XDP: %w", err)
	}
	return u, nil
}

func open(config Config, queues []Queue, zeroCopy bool) (*UMEM, error) {
	eventfd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	u := &UMEM{config: config, zeroCopy: zeroCopy, waiter: waiter{eventfd: eventfd}}
	u.waiter.watch(eventfd)
	if err := u.allocate(config.Frames); err != nil {
		return nil, errors.Join(err, u.Close())
	}
	deadline := time.Now().Add(bindPatience)
	for _, q := range queues {
		if err := u.addSocket(q, config.RingSize, deadline); err != nil {
			return nil, errors.Join(fmt.Errorf("queue %d of interface %d: %w", q.ID, q.Ifindex, err), u.Close())
		}
	}
	return u, nil
}

func (u *UMEM) allocate(frames int) (err error) {
	if u.memory, err = mapMemory(frames*ChunkSize, u.config.HugePages); err != nil {
		return fmt.Errorf("map %d frames: %w", frames, err)
	}
	u.free = make([]uint64, frames)
	for i := range u.free {
		u.free[i] = uint64(i) * ChunkSize
	}
	return nil
}

func mapMemory(size int, huge bool) ([]byte, error) {
	const protection, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_PRIVATE | unix.MAP_ANONYMOUS
	if !huge {
		return unix.Mmap(-1, 0, size, protection, flags)
	}
	size = (size + hugePageSize - 1) &^ (hugePageSize - 1)
	if memory, err := unix.Mmap(-1, 0, size, protection, flags|unix.MAP_HUGETLB); err == nil {
		return memory, nil
	}
	memory, err := unix.Mmap(-1, 0, size, protection, flags)
	if err == nil {
		_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // A kernel without them gives small ones.
	}
	return memory, err
}

// addSocket opens a socket. The first registers the UMEM and sets its mode; the
// others share both.
func (u *UMEM) addSocket(q Queue, ringSize int, deadline time.Time) error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("socket: %w", err)
	}
	s := &Socket{umem: u, fd: fd, ringSize: ringSize}
	u.sockets = append(u.sockets, s)
	u.waiter.watch(fd)

	addr := &unix.SockaddrXDP{Ifindex: uint32(q.Ifindex), QueueID: uint32(q.ID)}
	if first := u.sockets[0]; s != first {
		addr.Flags, addr.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(first.fd)
	} else {
		if addr.Flags = unix.XDP_COPY; u.zeroCopy {
			addr.Flags = unix.XDP_ZEROCOPY
		}
		if !u.config.AlwaysWake {
			addr.Flags |= unix.XDP_USE_NEED_WAKEUP
		}
		if err := u.register(fd); err != nil {
			return err
		}
	}
	if err := s.makeRings(); err != nil {
		return fmt.Errorf("make rings: %w", err)
	}
	if u.config.BusyPoll {
		if err := preferBusyPolling(fd); err != nil {
			return fmt.Errorf("turn busy polling on: %w", err)
		}
	}
	s.refill() // A zero-copy driver takes its buffers during bind.
	return bind(fd, addr, deadline)
}

func preferBusyPolling(fd int) error {
	const microseconds, frames = 20, 64
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, microseconds),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, frames))
}

func (u *UMEM) register(fd int) error {
	reg := unix.XDPUmemReg{
		Addr:     uint64(uintptr(unsafe.Pointer(&u.memory[0]))),
		Len:      uint64(len(u.memory)),
		Size:     ChunkSize,
		Headroom: uint32(u.config.Headroom - kernelHeadroom),
	}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	if errno == unix.ENOBUFS {
		return fmt.Errorf("lock %d bytes (needs CAP_IPC_LOCK or a higher RLIMIT_MEMLOCK): %w", reg.Len, errno)
	}
	if errno != 0 {
		return fmt.Errorf("register the UMEM: %w", errno)
	}
	return nil
}

func (s *Socket) makeRings() error {
	for _, option := range []int{unix.XDP_RX_RING, unix.XDP_TX_RING, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_COMPLETION_RING} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, s.ringSize); err != nil {
			return err
		}
	}
	var layout unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &layout); err != nil {
		return err
	}
	return errors.Join(
		s.rx.mmap(s.fd, unix.XDP_PGOFF_RX_RING, layout.Rx, s.ringSize),
		s.tx.mmap(s.fd, unix.XDP_PGOFF_TX_RING, layout.Tx, s.ringSize),
		s.fill.mmap(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, layout.Fr, s.ringSize),
		s.completion.mmap(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, layout.Cr, s.ringSize))
}

func bind(fd int, addr *unix.SockaddrXDP, deadline time.Time) error {
	for {
		err := unix.Bind(fd, addr)
		switch {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EBUSY):
			return fmt.Errorf("bind: %w", err)
		case time.Now().After(deadline):
			return fmt.Errorf("another AF_XDP socket is bound to it: %w", err)
		}
		time.Sleep(bindInterval)
	}
}

// Close closes the sockets, which takes them out of any XSKMAP, and unmaps all
// frames. A second call does nothing.
func (u *UMEM) Close() error {
	if u.waiter.fds == nil {
		return nil
	}
	errs := []error{unix.Close(u.waiter.eventfd)}
	for _, s := range u.sockets {
		errs = append(errs, s.rx.munmap(), s.tx.munmap(), s.fill.munmap(), s.completion.munmap(), unix.Close(s.fd))
		s.fd = -1
	}
	if u.memory != nil {
		errs = append(errs, unix.Munmap(u.memory))
	}
	*u = UMEM{waiter: waiter{eventfd: -1}}
	return errors.Join(errs...)
}
