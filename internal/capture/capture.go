// Package capture collects the frames that the engines see, and writes them as pcapng.
// It never holds an engine up: a frame that finds no room is counted as lost.
package capture

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const (
	queueLen = 8192 // frames between the engines and the client
	batchLen = 256
)

// A Queue filters frames from any number of engines, and keeps them for one reader.
type Queue struct {
	// Filter is the part of the filter that XDP can apply by itself.
	Filter tables.Filter
	// Ports names the ports of the frames.
	Ports []string

	request  control.CaptureFilter
	snapshot atomic.Pointer[tables.Snapshot]
	frames   chan control.Frame
	waiting  chan struct{}
	lost     atomic.Uint64
}

// NewQueue returns a Queue for a node whose ports have these names.
func NewQueue(f control.CaptureFilter, ports []string) (*Queue, error) {
	q := &Queue{Ports: append(slices.Clone(ports), control.LocalPort), request: f, waiting: make(chan struct{}, 1)}
	var err error
	if q.Filter, err = compile(f, q.Ports); err != nil {
		return nil, err
	}
	q.frames = make(chan control.Frame, queueLen)
	q.snapshot.Store(new(tables.Snapshot))
	return q, nil
}

// Follow copies from the tables what it takes to read compressed addresses.
func (q *Queue) Follow(t *tables.Reader) {
	t.Begin()
	defer t.End()
	q.snapshot.Store(new(*t.Snapshot))
}

// Tap returns the function to which one goroutine of an engine shows its frames.
func (q *Queue) Tap(engine string) func(time.Time, tables.Sighting) {
	m, radios := &matcher{prefixes: q.request.Addresses}, new(radioFramer)
	return func(at time.Time, s tables.Sighting) {
		if !q.Filter.Takes(s) {
			return
		}
		if s.Frame = radios.reframe(s, q.snapshot.Load()); !q.matches(m, s) {
			return
		}
		if len(q.frames) == queueLen { // Asking first spares a flood the copying.
			q.lost.Add(1)
			return
		}
		select {
		case q.frames <- q.frame(at, engine, s):
			q.wake()
		default:
			q.lost.Add(1)
		}
	}
}

func (q *Queue) matches(m *matcher, s tables.Sighting) bool {
	switch {
	case len(m.prefixes) == 0:
		return true
	case s.Port == tables.HostPort:
		return m.packet(s.Frame)
	}
	return m.frame(s.Frame, q.snapshot.Load())
}

func (q *Queue) frame(at time.Time, engine string, s tables.Sighting) control.Frame {
	f := control.Frame{Time: at, Port: s.Port, Outgoing: s.Outgoing, Engine: engine, Reason: s.Reason.String()}
	if s.Port == tables.HostPort {
		// libpcap reads no file that has two link types, so this gets a blank header.
		f.Port, f.Data = len(q.Ports)-1, binary.BigEndian.AppendUint16(make([]byte, 2*wire.MACLen), wire.EtherTypeIPv6)
	}
	f.Data = append(f.Data, s.Frame...)
	return f
}

func (q *Queue) wake() {
	select {
	case q.waiting <- struct{}{}:
	default:
	}
}

// Waiting is ready when there may be frames to take.
func (q *Queue) Waiting() <-chan struct{} { return q.waiting }

// AddLost counts frames that were lost before they reached a tap.
func (q *Queue) AddLost(n uint64) { q.lost.Add(n) }

// Take returns the oldest frames, if there are any.
func (q *Queue) Take() control.Batch {
	b := control.Batch{Frames: make([]control.Frame, min(len(q.frames), batchLen)), Lost: q.lost.Load()}
	for i := range b.Frames {
		b.Frames[i] = <-q.frames
	}
	if len(q.frames) > 0 {
		q.wake()
	}
	return b
}
