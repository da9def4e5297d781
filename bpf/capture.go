package bpf

import (
	"context"
	"errors"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"rplfwd/tables"
)

// Capture calls seen with the frames that the program takes in and puts out, until ctx
// ends. started is called once no more can be missed. It returns how many were lost
// because seen was too slow. Only one may run at a time.
func (d *Datapath) Capture(ctx context.Context, filter tables.Filter, started func(), seen func(time.Time, tables.Sighting)) (lost uint64, err error) {
	o := &d.objects
	reader, err := ringbuf.NewReader(o.Captures)
	if err != nil {
		return 0, err
	}
	defer reader.Close()
	var now unix.Timespec
	err = errors.Join(unix.ClockGettime(unix.CLOCK_MONOTONIC, &now),
		o.CaptureLosses.Set(uint64(0)), o.CapturedReasons.Set(filter.Reasons), o.CapturedPorts.Set(uint32(filter.Ports)))
	if err != nil {
		return 0, err
	}
	boot := time.Now().Add(-time.Duration(now.Nano()))
	started()

	// What the program has begun to capture is still read.
	stopped := make(chan error, 1)
	ctx, stop := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { stopped <- errors.Join(o.CapturedPorts.Set(uint32(0)), d.Synchronize(), reader.Flush()) })
	var record ringbuf.Record
	for err = reader.ReadInto(&record); err == nil; err = reader.ReadInto(&record) {
		var c xdpCaptured
		n := copy(unsafe.Slice((*byte)(unsafe.Pointer(&c)), unsafe.Offsetof(c.Frame)), record.RawSample)
		if time.Duration(c.Time) >= time.Duration(now.Nano()) { // Else a capture that was killed left it.
			seen(boot.Add(time.Duration(c.Time)), tables.Sighting{
				Port: int(c.Port), Outgoing: c.Outgoing != 0, Reason: tables.Reason(c.Reason), Frame: record.RawSample[n:],
			})
		}
	}
	if stop(); errors.Is(err, ringbuf.ErrFlushed) {
		err = nil
	}
	err = errors.Join(err, <-stopped)
	err = errors.Join(err, o.CaptureLosses.Get(&lost))
	return lost, err
}
