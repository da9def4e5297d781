package fastpath

import (
	"sync/atomic"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// A Forwarder handles frames for one goroutine. Several may share the tables.
type Forwarder struct {
	t    *tables.Reader
	sink Sink
	now  time.Duration

	// trySend sends a copy of a multicast packet. With a backlog, those are made later.
	trySend func(port int, frame []byte) bool
	backlog *backlog

	watcher  atomic.Pointer[func(tables.Sighting)]
	seen     func(tables.Sighting) // the watcher, for this batch
	asItCame []byte

	errors      limiter
	events      [numEventKinds]limiter // so that a flood of one kind hides no other
	reassembler reassembler
	fragments   uint64 // packets that were sent in fragments

	// pending is a run of frames with one port and reason, not yet in counters.
	pending struct {
		port   uint8
		reason tables.Reason
		n      uint64
	}
	counters tables.Counters

	expected  [batchSize]wire.Addr
	nExpected int

	link    lowpan.Link
	scratch lowpan.Scratch
	route   [wire.MaxRouteLen]wire.Addr

	// A copied packet may be replicated, a replica may cause an error, and that may
	// leave in fragments.
	copyMem, replicaMem, errorMem, fragmentMem [bufferLen]byte
}

// NewForwarder returns a Forwarder that reads t and puts out to sink.
func NewForwarder(t *tables.Tables, sink Sink) *Forwarder {
	f := &Forwarder{t: t.NewReader(), sink: sink}
	f.trySend = func(port int, frame []byte) bool { sink.Transmit(port, frame); return true }
	f.errors = limiter{interval: time.Second / errorsPerSecond, burst: errorBurst}
	for kind := range f.events {
		f.events[kind] = limiter{interval: time.Second / eventsPerSecond, burst: eventBurst}
	}
	return f
}

// SetTime tells the time, for rate limits and reassembly. It must not go back.
func (f *Forwarder) SetTime(now time.Duration) { f.now = now }

// Counters returns a copy of the counts. Any goroutine may call it.
func (f *Forwarder) Counters() *tables.Counters {
	c := new(tables.Counters)
	for port := range c {
		for r := range c[port] {
			c[port][r] = atomic.LoadUint64(&f.counters[port][r])
		}
	}
	return c
}

// Forward handles frames from one device in place, and sets their verdicts. The
// caller sends those with tables.ReasonForwarded; all else goes to the Sink.
func (f *Forwarder) Forward(ifindex int, frames []Frame) {
	f.beginBatch()
	if f.mayWarm(uint32(ifindex)) {
		for i := range frames {
			f.expect(frames[i].Bytes())
		}
		f.warm()
	}
	var p packet
	for i := range frames {
		frame := &frames[i]
		p = packet{Buffer: frame.Buffer}
		if f.seen != nil {
			f.remember(&p)
		}
		reason := f.receive(&p, uint32(ifindex))
		if f.seen != nil {
			f.seeForwarded(&p, reason)
		}
		frame.Buffer, frame.Verdict = p.Buffer, Verdict{reason, int(p.egress)}
		f.count(p.ingress, reason)
	}
	f.end()
}

// Input handles a copy of a frame from a device. All that goes out goes to the Sink.
func (f *Forwarder) Input(ifindex int, frame []byte) Verdict {
	p, ok := f.begin(frame)
	if !ok {
		p.ingress = f.findPort(uint32(ifindex), 0)
		return f.finish(&p, tables.ReasonOverLimit)
	}
	return f.finish(&p, f.receive(&p, uint32(ifindex)))
}

func (f *Forwarder) beginBatch() {
	f.t.Begin()
	if seen := f.watcher.Load(); seen != nil {
		f.seen = *seen
	}
}

// begin starts a batch with a copy of b, as the node's own packet.
func (f *Forwarder) begin(b []byte) (packet, bool) {
	f.beginBatch()
	p := ownPacket(f.copyMem[:], copy(f.copyMem[Headroom:], b))
	if f.seen != nil {
		f.remember(&p)
	}
	return p, p.Len() == len(b)
}

// finish puts out the packet of begin, and ends the batch.
func (f *Forwarder) finish(p *packet, reason tables.Reason) Verdict {
	if f.seen != nil {
		f.seeFate(p, reason)
	}
	f.emit(p, reason)
	f.end()
	return Verdict{reason, int(p.egress)}
}

// emit counts a packet in one of the Forwarder's own buffers, and sends it if it
// is to be forwarded.
func (f *Forwarder) emit(p *packet, reason tables.Reason) {
	if reason == tables.ReasonForwarded {
		f.put(p)
	}
	f.count(p.ingress, reason)
}

// put gives the Sink a frame to send.
func (f *Forwarder) put(p *packet) {
	f.seeSent(p, tables.ReasonForwarded)
	f.sink.Transmit(int(p.egress), p.Bytes())
}

func (f *Forwarder) end() {
	f.t.End()
	f.flushCount()
}

func (f *Forwarder) count(port uint8, reason tables.Reason) { f.countMany(port, reason, 1) }

func (f *Forwarder) countMany(port uint8, reason tables.Reason, n uint64) {
	if run := &f.pending; run.port != port || run.reason != reason {
		f.flushCount()
		run.port, run.reason = port, reason
	}
	f.pending.n += n
}

func (f *Forwarder) flushCount() {
	run := &f.pending
	if run.n > 0 && run.port != noPort {
		atomic.AddUint64(&f.counters[run.port][run.reason], run.n)
	}
	run.n = 0
}

// notify sends an event about p, unless there have been too many.
func (f *Forwarder) notify(p *packet, e Event) bool {
	if e.Kind != EventControl && !f.events[e.Kind].allow(f.now) {
		return false
	}
	e.From = tables.Link{Port: int(p.ingress)}
	if p.ingress != tables.HostPort {
		e.From.Addr = p.from.LinkAddr()
	}
	if p.instance != nil {
		e.Instance = p.instance.ID
	}
	e.Tunnelled, e.FromLeaf = p.tunnelled, p.origin == fromLeaf
	f.sink.Notify(e)
	return true
}
