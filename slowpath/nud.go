package slowpath

import (
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
)

// maxSolicitations is MAX_UNICAST_SOLICIT and MAX_MULTICAST_SOLICIT (RFC 4861 §10).
const maxSolicitations = 3

// A watch is Neighbor Unreachability Detection (RFC 4861 §7.3) for one neighbour.
// The fast path reports no traffic, so only probes confirm reachability.
type watch struct {
	e *Engine
	peer
	// report gets the outcome of each probe, and how many NS it took.
	report   func(reachable bool, tries int)
	periodic bool
	tries    int // 0 between probes
	timer    timer.Timer
}

// repeat turns probes at every Timers.Probe on or off.
func (w *watch) repeat(on bool) {
	if w.periodic == on {
		return
	}
	if w.periodic = on; w.tries == 0 {
		w.rest()
	}
}

// probe begins a probe, unless one is under way.
func (w *watch) probe() {
	if w.tries == 0 {
		w.e.probing[w.peer] = append(w.e.probing[w.peer], w)
		w.solicit()
	}
}

func (w *watch) solicit() {
	if w.tries == maxSolicitations {
		w.conclude(false)
		return
	}
	w.tries++
	w.e.clock.After(&w.timer, w.e.cfg.Timers.Retransmit, w.solicit)
	w.e.sendTo(w.peer, &nd.NS{Target: w.addr, SourceLinkAddr: w.e.ports[w.link.Port].Addr})
}

func (w *watch) conclude(reachable bool) {
	tries := w.tries
	w.rest()
	w.report(reachable, tries)
}

func (w *watch) stop() {
	w.periodic = false
	w.rest()
}

// rest ends any probe, and waits for the next.
func (w *watch) rest() {
	e := w.e
	if e.probing[w.peer] = without(e.probing[w.peer], w); len(e.probing[w.peer]) == 0 {
		delete(e.probing, w.peer)
	}
	w.tries = 0
	w.timer.Stop()
	if interval := e.cfg.Timers.Probe; w.periodic {
		e.clock.After(&w.timer, e.between(interval-interval/4, interval), w.probe)
	}
}

func (w *watch) state() string {
	if w.tries > 0 {
		return "probing"
	}
	return "reachable"
}

// confirm ends the probes of a neighbour that has answered, and reports whether
// there were any.
func (e *Engine) confirm(p peer) bool {
	watches := slices.Clone(e.probing[p])
	for _, w := range watches {
		if w.tries > 0 {
			w.conclude(true)
		}
	}
	return len(watches) > 0
}
