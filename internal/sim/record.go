package sim

import (
	"encoding/binary"
	"maps"
	"time"

	"github.com/cespare/xxhash/v2"

	"rplfwd/slowpath"
)

// maxViolations bounds a Report.
const maxViolations = 20

// A record is the Report in the making.
type record struct {
	Report
	Options
	cancelled func() error
	err       error
	digest    *xxhash.Digest

	sofar  Phase // all frames, and the messages of the nodes that have stopped
	before Phase // the tally when the open phase began

	phase                   string // that is open, if any
	phaseStart, phaseLength time.Duration
	doneBefore, doneAfter   float64 // the part of the run that the phase stands for

	events, eventsBefore int
	burstStart           time.Duration // when there had been eventsBefore
}

func (r *record) init(options Options) {
	*r = record{Options: options, cancelled: func() error { return nil }, digest: xxhash.New()}
	r.sofar.Messages = map[string]uint64{}
}

func (r *record) finish() (Report, error) {
	r.Digest = r.digest.Sum64()
	return r.Report, r.err
}

func (n *network) report(violations []Violation) {
	for _, v := range violations {
		n.traceLine("-", "VIOLATION %v", v)
	}
	r := &n.record
	r.Violations = append(r.Violations, violations[:min(len(violations), maxViolations-len(r.Violations))]...)
}

func (n *network) noteFrame(from string, frame []byte) {
	r := &n.record
	var now [8]byte
	binary.BigEndian.PutUint64(now[:], uint64(n.now))
	_, _ = r.digest.Write(now[:]) // never fails
	_, _ = r.digest.Write(frame)
	if _, isData := probeID(frame); !isData {
		r.sofar.Frames++
		r.sofar.Bytes += uint64(len(frame))
	}
	n.traceFrame(from, frame)
}

// retire keeps the counts of an engine that is about to stop.
func (r *record) retire(e *slowpath.Engine) { addSent(r.sofar.Messages, e) }

func addSent(messages map[string]uint64, e *slowpath.Engine) {
	for _, c := range e.Counters() {
		if c.Direction == "sent" {
			messages[c.Message] += c.Count
		}
	}
}

// tally returns all the control traffic since power-on.
func (n *network) tally() Phase {
	total := n.record.sofar
	total.Messages = maps.Clone(total.Messages)
	for _, s := range n.everyone() {
		if s.isOn() {
			addSent(total.Messages, s.node.Engine())
		}
	}
	return total
}

// beginPhase opens a phase of at most that length, after which a share of the
// run is done.
func (n *network) beginPhase(name string, done float64, length time.Duration) {
	n.endPhase()
	n.traceLine("-", "PHASE %s", name)
	r := &n.record
	r.phase, r.phaseStart, r.phaseLength = name, n.now, length
	r.doneBefore, r.doneAfter = r.doneAfter, done
	n.showProgress()
}

func (n *network) endPhase() {
	if n.record.phase != "" {
		n.record.closePhase(n.now, n.tally())
	}
}

// closePhase ends the open phase at a time, with the tally of that time.
func (r *record) closePhase(end time.Duration, total Phase) {
	p := Phase{r.phase, end - r.phaseStart, map[string]uint64{}, total.Frames - r.before.Frames, total.Bytes - r.before.Bytes}
	for message, count := range total.Messages {
		if count -= r.before.Messages[message]; count > 0 {
			p.Messages[message] = count
		}
	}
	r.Phases, r.before, r.phase = append(r.Phases, p), total, ""
}

func (n *network) showProgress() {
	if r := &n.record; r.Progress != nil && r.phase != "" {
		share := min(float64(n.now-r.phaseStart)/float64(max(r.phaseLength, 1)), 1)
		r.Progress(r.phase, r.doneBefore+share*(r.doneAfter-r.doneBefore))
	}
}
