package fastpath

import (
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/wire"
	"rplfwd/internal/xsk"
	"rplfwd/tables"
)

const (
	batchSize = 64

	// ringSize is twice the burst that XDP's policer lets through, which leaves
	// room for control messages in a flood.
	ringSize = 1024
)

// A Worker is the Go loop: it runs a Forwarder on one queue of some devices. Their
// sockets share a UMEM, so a frame is edited where it arrived and sent from there.
type Worker struct {
	forwarder *Forwarder
	sink      Sink
	umem      *xsk.UMEM
	ifindexes []int // of the UMEM's sockets
	cpus      unix.CPUSet
	stopped   atomic.Bool
	mislaid   atomic.Uint64 // buffers, when it last had nothing to do
}

// Tuning fits Workers to a NIC. The zero value suits most.
type Tuning struct {
	// CPUs pins the Worker of each queue to one of these, in turn.
	CPUs []int

	// BusyPoll makes a Worker run the driver itself, and never sleep.
	BusyPoll bool

	// AlwaysWake turns XDP_USE_NEED_WAKEUP off.
	AlwaysWake bool

	// HugePages takes the UMEM from the pool of huge pages, or else transparent ones.
	HugePages bool
}

// NewWorker opens AF_XDP sockets in the calling thread's network namespace. sink
// runs on the worker's goroutine and must not block. It is asked to Transmit only
// on a port whose device is not among these.
func (tuning Tuning) NewWorker(t *tables.Tables, sink Sink, queue int, ifindexes []int) (*Worker, error) {
	cpus, err := tuning.cpusFor(queue)
	if err != nil {
		return nil, err
	}
	queues := make([]xsk.Queue, len(ifindexes))
	for i, ifindex := range ifindexes {
		queues[i] = xsk.Queue{Ifindex: ifindex, ID: queue}
	}
	umem, err := xsk.Open(xsk.Config{
		Headroom: Headroom, RingSize: ringSize,
		BusyPoll: tuning.BusyPoll, AlwaysWake: tuning.AlwaysWake, HugePages: tuning.HugePages,
	}, queues...)
	if err != nil {
		return nil, fmt.Errorf("queue %d: %w", queue, err)
	}
	w := &Worker{sink: sink, umem: umem, ifindexes: slices.Clone(ifindexes), cpus: cpus}
	w.forwarder = w.newForwarder(t)
	w.forwarder.backlog = &backlog{forwarder: w.newForwarder(t)}
	return w, nil
}

func (tuning Tuning) cpusFor(queue int) (cpus unix.CPUSet, err error) {
	if len(tuning.CPUs) == 0 {
		return cpus, nil
	}
	cpu := tuning.CPUs[queue%len(tuning.CPUs)]
	if err := unix.SchedGetaffinity(0, &cpus); err != nil {
		return cpus, err
	}
	if cpu < 0 || !cpus.IsSet(cpu) {
		return cpus, fmt.Errorf("queue %d: this process may not run on CPU %d", queue, cpu)
	}
	cpus.Zero()
	cpus.Set(cpu)
	return cpus, nil
}

// FD returns the socket of a device, for XDP to hand frames to, or -1.
func (w *Worker) FD(ifindex int) int {
	if s := w.socket(ifindex); s != nil {
		return s.FD()
	}
	return -1
}

// ZeroCopy reports whether the drivers use the UMEM directly.
func (w *Worker) ZeroCopy() bool { return w.umem.ZeroCopy() }

// Counters returns a copy of the counts. Any goroutine may call it.
func (w *Worker) Counters() *tables.Counters {
	c := w.forwarder.Counters()
	c.Add(w.forwarder.backlog.forwarder.Counters())
	return c
}

// Losses counts the frames that were lost between the kernel and a Worker.
type Losses struct {
	Receiving uint64 // no room in a ring or the UMEM, or longer than MaxFrameLen
	Sending   uint64 // counted as forwarded, but refused by the device
	Buffers   uint64 // of the UMEM, neither free nor with the kernel: a bug, if not 0
}

// RingLosses returns the losses so far. Any goroutine may call it, until Close.
func (w *Worker) RingLosses() (l Losses, err error) {
	l.Buffers = w.mislaid.Load()
	for _, s := range w.umem.Sockets() {
		stats, err := s.Stats()
		if err != nil {
			return l, err
		}
		l.Receiving += stats.RxDropped + stats.RxRingFull
		l.Sending += stats.TxDropped
	}
	return l, nil
}

// Run handles frames until Stop is called, and sleeps while there are none. A pinned
// Worker keeps the calling goroutine on its CPU for good.
func (w *Worker) Run() error {
	if w.cpus.Count() > 0 {
		runtime.LockOSThread()
		if err := unix.SchedSetaffinity(0, &w.cpus); err != nil {
			return fmt.Errorf("pin the worker: %w", err)
		}
	}
	start, batch, backlog := time.Now(), make([]xsk.Frame, batchSize), w.forwarder.backlog
	defer backlog.abandon()
	for !w.stopped.Load() {
		idle := true
		w.forwarder.SetTime(time.Since(start))
		for i, s := range w.umem.Sockets() {
			if frames := s.Receive(batch); len(frames) > 0 {
				idle = false
				w.handle(uint32(w.ifindexes[i]), frames)
			}
		}
		backlog.forwarder.SetTime(w.forwarder.now)
		idle = !backlog.work() && idle
		w.umem.Flush()
		if idle {
			held := w.umem.Census().Held
			w.mislaid.Store(uint64(max(held, -held))) // One that was freed twice counts too.
			if err := w.umem.Wait(); err != nil {
				return err
			}
		}
	}
	return nil
}

// Stop makes Run return. Any goroutine may call it, until Close.
func (w *Worker) Stop() {
	w.stopped.Store(true)
	w.umem.Wake()
}

// Close closes the sockets. Run must have returned.
func (w *Worker) Close() error { return w.umem.Close() }

func (w *Worker) handle(ifindex uint32, frames []xsk.Frame) {
	f := w.forwarder
	f.beginBatch()
	if f.mayWarm(ifindex) {
		for _, frame := range frames {
			f.expect(w.umem.Chunk(frame)[frame.Start:frame.End])
		}
		f.warm()
	}
	var p packet
	for _, frame := range frames {
		p = packet{Buffer: wire.Buffer{Mem: w.umem.Chunk(frame), Start: frame.Start, End: frame.End}}
		if f.seen != nil {
			f.remember(&p)
		}
		reason := f.receive(&p, ifindex)
		if f.seen != nil {
			f.seeForwarded(&p, reason)
		}
		frame.Start, frame.End = p.Start, p.End
		if reason != tables.ReasonForwarded {
			w.umem.Free(frame)
		} else if s := w.socketOf(f, int(p.egress)); s == nil {
			w.sink.Transmit(int(p.egress), p.Bytes())
			w.umem.Free(frame)
		} else if !s.Send(frame) {
			reason = tables.ReasonNotSent
		}
		f.count(p.ingress, reason)
	}
	f.end()
}

func (w *Worker) socket(ifindex int) *xsk.Socket {
	if i := slices.Index(w.ifindexes, ifindex); i >= 0 {
		return w.umem.Sockets()[i]
	}
	return nil
}

func (w *Worker) socketOf(f *Forwarder, port int) *xsk.Socket {
	return w.socket(int(f.t.Ports[port].Ifindex))
}

// newForwarder returns one that sends errors, fragments and copies by the Worker's own
// sockets.
func (w *Worker) newForwarder(t *tables.Tables) *Forwarder {
	sink := &workerSink{Sink: w.sink, w: w}
	sink.f = NewForwarder(t, sink)
	sink.f.trySend = sink.send
	return sink.f
}

type workerSink struct {
	Sink
	w *Worker
	f *Forwarder
}

func (ws *workerSink) Transmit(port int, b []byte) {
	if !ws.send(port, b) {
		ws.f.count(tables.HostPort, tables.ReasonNotSent)
	}
}

func (ws *workerSink) send(port int, b []byte) bool {
	s := ws.w.socketOf(ws.f, port)
	if s == nil {
		ws.Sink.Transmit(port, b)
		return true
	}
	frame, ok := ws.w.umem.Alloc()
	if !ok {
		return false
	}
	frame.End = frame.Start + copy(ws.w.umem.Chunk(frame)[frame.Start:], b)
	return s.Send(frame)
}
