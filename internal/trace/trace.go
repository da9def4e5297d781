// Package trace tells what a node's tables would do with a packet.
//
// It makes the packet up, and gives it to a real fastpath.Forwarder whose sink only
// records. So the verdict and the frames are those of forwarding itself; this
// package only reads them back, and says what the tables hold.
package trace

import (
	"fmt"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/control"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// MaxOutputs bounds the outputs that one trace describes.
const MaxOutputs = 1024

// A Tracer traces on one node's tables, and lasts as long as they do. Only their
// writer's goroutine may use it, so that all of a trace sees the same tables.
type Tracer struct {
	t         *tables.Reader
	ports     []string
	forwarder *fastpath.Forwarder
	recorder  recorder
	now       time.Duration
}

// New returns a Tracer for tables whose ports have these names.
func New(t *tables.Tables, ports []string) *Tracer {
	tr := &Tracer{t: t.NewReader(), ports: ports}
	tr.forwarder = fastpath.NewForwarder(t, &tr.recorder)
	return tr
}

// Trace runs a probe. It sends nothing, and moves none of the node's counters.
func (tr *Tracer) Trace(p control.Probe) (control.Trace, error) {
	if err := check(p); err != nil {
		return control.Trace{}, err
	}
	tr.t.Begin()
	defer tr.t.End()
	a, err := tr.arrive(p)
	if err != nil {
		return control.Trace{}, err
	}

	tr.now += time.Second // refills the rate limits
	tr.forwarder.SetTime(tr.now)
	tr.recorder = recorder{tr: tr, room: p.Outputs, out: []control.Hop{}}
	before := tr.forwarder.Counters()
	trace := control.Trace{From: a.src.Netip(), To: p.To}
	var verdict fastpath.Verdict
	if a.port == tables.HostPort {
		trace.In, verdict = describePacket(control.HopLinux, a.data), tr.forwarder.FromHost(a.data)
	} else {
		in := tr.readFrame(a.port, a.data)
		trace.In = tr.describeFrame(a.port, in.from, in)
		verdict = tr.forwarder.Input(int(tr.t.Ports[a.port].Ifindex), a.data)
	}

	trace.Steps = append(tr.explain(a), tr.recorder.events...)
	trace.Verdict, trace.Dropped, trace.Meaning = verdict.Reason.String(), verdict.Reason.IsDrop(), Meaning(verdict.Reason)
	trace.Out, trace.Omitted = tr.recorder.out, tr.recorder.omitted
	if verdict.Reason == tables.ReasonReplicated {
		trace.CopiesDropped = dropsBetween(&before[a.port], &tr.forwarder.Counters()[a.port])
	}
	return trace, nil
}

func check(p control.Probe) error {
	const minSize, maxSize = wire.IPv6Len + wire.UDPLen, fastpath.MaxFrameLen - wire.EthernetLen - wire.VLANTagLen
	switch {
	case !p.To.Is6() || p.To.Zone() != "":
		return fmt.Errorf("the destination must be an IPv6 address without a zone, not %v", p.To)
	case p.From.IsValid() && (!p.From.Is6() || p.From.Zone() != ""):
		return fmt.Errorf("the source must be an IPv6 address without a zone, not %v", p.From)
	case p.Size < minSize || p.Size > maxSize:
		return fmt.Errorf("the size must be from %d to %d bytes", minSize, maxSize)
	case p.Outputs < 0 || p.Outputs > MaxOutputs:
		return fmt.Errorf("from 0 to %d outputs can be shown", MaxOutputs)
	}
	return nil
}

func dropsBetween(before, after *[tables.NumReasons]uint64) map[string]uint64 {
	drops := map[string]uint64{}
	for reason := range tables.NumReasons {
		if n := after[reason] - before[reason]; n > 0 && reason.IsDrop() {
			drops[reason.String()] = n
		}
	}
	return drops
}

// link returns what compresses a frame between two link addresses.
func (tr *Tracer) link(in *tables.InstanceEntry, from, to wire.LinkAddr) *lowpan.Link {
	return &lowpan.Link{
		Contexts: tr.t.Contexts[:tr.t.NContexts], SrcIID: from.IID(), DstIID: to.IID(),
		Root: in.Root, RPIType: in.RPIType, NonStoring: !in.Storing, Unpadded: to.IsRadio(),
	}
}

// A recorder is the fastpath.Sink that describes what it is given.
type recorder struct {
	tr      *Tracer
	out     []control.Hop
	events  []control.Step
	room    int
	omitted int
}

func (r *recorder) hasRoom() bool {
	if len(r.out) == r.room {
		r.omitted++
	}
	return len(r.out) < r.room
}

func (r *recorder) Transmit(port int, frame []byte) {
	if r.hasRoom() {
		f := r.tr.readFrame(port, frame)
		r.out = append(r.out, r.tr.describeFrame(port, f.to, f))
	}
}

func (r *recorder) Deliver(packet []byte) {
	if r.hasRoom() {
		r.out = append(r.out, describePacket(control.HopLinux, packet))
	}
}

func (r *recorder) Relay(packet []byte) {
	if r.hasRoom() {
		r.out = append(r.out, describePacket(control.HopRelay, packet))
	}
}

// Notify knows the one event that a well-formed UDP packet can cause.
func (r *recorder) Notify(e fastpath.Event) {
	if e.Kind == fastpath.EventResolve {
		r.events = append(r.events, step("slow path", "would seek %v on the mesh links, and hold the packet meanwhile", e.Addr))
	}
}
