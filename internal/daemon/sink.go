package daemon

import (
	"bytes"
	"sync/atomic"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/netdev"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// A sink takes all that the forwarders and the node yield. Apart from Notice,
// which only the node calls, its methods are for any goroutine and never block.
type sink struct {
	d     *daemon
	relay *netdev.Relay // nil unless the role can have an uplink

	routing   queue // RPL, and duplicate address messages
	discovery queue // ND, and whatever else a RPL-unaware leaf says
	incidents queue // what data packets cause
	commands  chan job

	transmitFailed, deliverFailed, relayFailed atomic.Uint64
}

func (s *sink) init(d *daemon) {
	s.d, s.commands = d, make(chan job)
	for _, q := range []*queue{&s.routing, &s.discovery, &s.incidents} {
		q.jobs = make(chan job, queueLen)
	}
}

func (s *sink) Transmit(port int, frame []byte) {
	if dev := s.d.ports[port].device; dev.radio != nil {
		dev.radio.Send(frame)
	} else if dev.socket.Send(frame) != nil {
		s.transmitFailed.Add(1)
	}
}

func (s *sink) Deliver(packet []byte) {
	if s.d.plane == nil || s.d.plane.tun.Write(packet) != nil {
		s.deliverFailed.Add(1)
	}
}

func (s *sink) Relay(packet []byte) {
	if s.relay == nil || s.relay.Send(packet) != nil {
		s.relayFailed.Add(1)
	}
}

func (s *sink) Notify(e fastpath.Event) {
	if q := s.queueFor(e); !q.full() {
		queued := e
		queued.Packet = bytes.Clone(e.Packet)
		q.offer(func(now time.Duration) { s.d.node.Event(now, queued) })
	}
}

func (s *sink) queueFor(e fastpath.Event) *queue {
	if e.Kind != fastpath.EventControl {
		return &s.incidents
	}
	if kind := e.Packet[wire.IPv6Len]; e.FromLeaf || kind >= nd.TypeRS && kind <= nd.TypeNA {
		return &s.discovery
	}
	return &s.routing
}

func (s *sink) Notice(n slowpath.Notice) { s.d.notice(n) }

func (d *daemon) openRelay() (err error) {
	if d.sink.relay, err = netdev.OpenRelay(); err == nil {
		d.onClose(d.sink.relay.Close)
	}
	return err
}
