// Package bpf owns a node's state in the kernel: the XDP program, its maps, links
// and pins. The program's source is in the folder xdp.
package bpf

import (
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"rplfwd/tables"
)

const (
	// MaxQueues bounds the receive queues of a port.
	MaxQueues = 64

	// DefaultHandoverRate is what SetHandoverRate starts at.
	DefaultHandoverRate = 100_000
)

// A Datapath is a loaded XDP program and the memory of its tables. The program
// passes every frame to Linux until tables with ports are made in that memory.
type Datapath struct {
	objects xdpObjects
	memory  tables.Memory
	grace   *gracePeriod

	attached map[int]attachment // by device
	pins     *Pins              // nil without any
	waiting  bool               // for TakeOver

	fanOuts     []uint8
	nativePorts uint32 // as bits
}

// Load loads the program, with room for tables of the given limits.
func Load(limits tables.Limits) (*Datapath, error) {
	size, err := limits.Size()
	if err != nil {
		return nil, err
	}
	d := &Datapath{attached: map[int]attachment{}}
	if err := d.load(size); err != nil {
		d.Close()
		var rejected *ebpf.VerifierError
		if errors.Is(err, os.ErrPermission) && !errors.As(err, &rejected) {
			return nil, fmt.Errorf("loading the XDP program needs root: %w", os.ErrPermission)
		}
		return nil, fmt.Errorf("loading the XDP program: %w", err)
	}
	return d, nil
}

func (d *Datapath) load(size int) error {
	spec, err := loadXdp()
	if err != nil {
		return err
	}
	var parts xdpSpecs
	if err := spec.Assign(&parts); err != nil {
		return err
	}
	parts.Tables.Name, parts.Tables.ValueSize = tablesName, uint32(size)
	for _, program := range spec.Programs {
		bindBlock(program.Instructions, size)
	}
	d.fanOuts = make([]uint8, parts.FanOuts.Size())
	if err := parts.FanOuts.Get(d.fanOuts); err != nil {
		return err
	}
	if err := spec.LoadAndAssign(&d.objects, nil); err != nil {
		return err
	}
	if d.memory, err = unix.Mmap(d.objects.Tables.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return err
	}
	if d.grace, err = newGracePeriod(); err != nil {
		return err
	}
	return d.SetHandoverRate(DefaultHandoverRate)
}

// bindBlock makes constants of the block's address and size, which spares every lookup
// the calls that would find them. See xdp/block.h.
func bindBlock(code asm.Instructions, size int) {
	const lastOffsetMark = 0x7fffb10c
	for i := range code {
		switch ins := &code[i]; {
		case ins.IsLoadFromMap() && ins.Reference() == "tables":
			ins.Src = asm.PseudoMapValue
		case ins.OpCode.JumpOp() == asm.JGT && ins.Constant == lastOffsetMark:
			ins.Constant = int64(size) - int64(unsafe.Sizeof(tables.Snapshot{}))
		}
	}
}

// Memory returns the block that the program reads, for tables.NewIn. It is valid
// until Close.
func (d *Datapath) Memory() tables.Memory { return d.memory }

// Program returns the program, for test runs.
func (d *Datapath) Program() *ebpf.Program { return d.objects.Rplfwd }

// SetSocket names the AF_XDP socket that gets what the program hands over from one
// queue of a port. Without one, those frames are lost.
func (d *Datapath) SetSocket(port, queue, fd int) error {
	if port < 0 || port >= tables.MaxPorts || queue < 0 || queue >= MaxQueues {
		return fmt.Errorf("port %d, queue %d is out of range", port, queue)
	}
	return d.objects.Sockets.Put(uint32(port*MaxQueues+queue), uint32(fd))
}

// SetHandoverRate limits the frames a second that each CPU hands over, after a burst
// of 512. The others are dropped as tables.ReasonPoliced. Control messages are
// exempt, and so are frames for which Go is the chosen engine. 0 lifts the limit.
func (d *Datapath) SetHandoverRate(perSecond int) error {
	var interval time.Duration
	if perSecond > 0 {
		interval = time.Second / time.Duration(perSecond)
	}
	return d.objects.HandoverInterval.Set(uint64(interval))
}

// Counters returns the program's counts, summed over the CPUs.
func (d *Datapath) Counters() (*tables.Counters, error) {
	var (
		sum    tables.Counters
		perCPU [][tables.NumReasons]uint64
	)
	for port := range tables.MaxPorts {
		if err := d.objects.Counters.Lookup(uint32(port), &perCPU); err != nil {
			return nil, fmt.Errorf("reading the XDP counters: %w", err)
		}
		for _, counts := range perCPU {
			for reason, n := range counts {
				sum[port][reason] += n
			}
		}
	}
	return &sum, nil
}

// Synchronize returns when every run of the program that had begun has ended. Any
// goroutine may call it. Calls are served 10 ms apart, to spare the CPUs that forward.
func (d *Datapath) Synchronize() error { return d.grace.wait() }

// Close detaches the program, and frees it and the memory. What is pinned stays.
func (d *Datapath) Close() error {
	var errs []error
	for ifindex, a := range d.attached {
		if _, isInherited := d.inherited(ifindex); !isInherited {
			errs = append(errs, a.link.Close())
		}
	}
	if d.memory != nil {
		errs = append(errs, unix.Munmap(d.memory))
	}
	if d.grace != nil {
		errs = append(errs, d.grace.close())
	}
	d.attached, d.memory, d.grace = nil, nil, nil
	return errors.Join(append(errs, d.objects.Close())...)
}
