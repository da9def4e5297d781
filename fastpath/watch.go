package fastpath

import "rplfwd/tables"

// Watch has seen called with every frame that the Forwarder takes in or puts out, from
// its next batch on, or with nil ends that. Any goroutine may call it. seen runs on the
// Forwarder's, and must not block. The errors and copies that a frame causes are seen
// before it.
func (f *Forwarder) Watch(seen func(tables.Sighting)) { f.watcher.Store(&seen) }

// Watch is Forwarder.Watch.
func (w *Worker) Watch(seen func(tables.Sighting)) {
	w.forwarder.Watch(seen)
	w.forwarder.backlog.forwarder.Watch(seen)
}

// remember keeps a packet as it came, for seeFate.
func (f *Forwarder) remember(p *packet) {
	f.asItCame = append(f.asItCame[:0], p.Bytes()...)
}

func (f *Forwarder) seeFate(p *packet, reason tables.Reason) {
	if p.ingress != noPort {
		f.seen(tables.Sighting{Port: int(p.ingress), Reason: reason, Frame: f.asItCame})
	}
}

func (f *Forwarder) seeSent(p *packet, reason tables.Reason) {
	if f.seen != nil {
		f.seen(tables.Sighting{Port: int(p.egress), Outgoing: true, Reason: reason, Frame: p.Bytes()})
	}
}

// seeForwarded shows a frame that was handled in place.
func (f *Forwarder) seeForwarded(p *packet, reason tables.Reason) {
	if f.seeFate(p, reason); reason == tables.ReasonForwarded {
		f.seeSent(p, reason)
	}
}
