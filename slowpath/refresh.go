package slowpath

import (
	"fmt"
	"math"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/lollipop"
)

// This file is the Registration Refresh Request (RFC 9685 §7.3).

// firstRefreshTID lets the series after a start end at 255, so that the next one is
// not taken for a restart.
func (e *Engine) firstRefreshTID() uint8 {
	return uint8(math.MaxUint8 + 1 - e.cfg.Timers.RefreshRequests)
}

// startRefreshRequests tells the neighbours that this router has no bindings.
func (e *Engine) startRefreshRequests() {
	e.refreshTID = e.firstRefreshTID()
	e.clock.After(&e.refreshTimer, 0, func() { e.sendRefreshRequest(e.cfg.Timers.RefreshRequests) })
}

// RequestRefresh asks the neighbours of a root or router to register again.
func (e *Engine) RequestRefresh() error {
	switch {
	case e.stopped:
		return errStopped
	case !e.cfg.Role.routes():
		return fmt.Errorf("a %v takes no registrations", e.cfg.Role)
	}
	e.requestRefresh()
	return nil
}

func (e *Engine) requestRefresh() {
	e.changeState() // for those that miss the whole series
	e.sendRefreshRequest(e.cfg.Timers.RefreshRequests)
}

func (e *Engine) refreshRequest(p *port) *nd.NA {
	return &nd.NA{Router: true, Target: p.linkLocal, EARO: &nd.EARO{Status: nd.StatusRefreshRequest, HasTID: true, TID: e.refreshTID, ROVR: e.rovr}}
}

func (e *Engine) sendRefreshRequest(left int) {
	for _, p := range e.meshPorts() {
		e.multicast(p, allNodes, e.refreshRequest(p))
	}
	e.refreshTID = lollipop.Next(e.refreshTID)
	if left > 1 {
		e.clock.After(&e.refreshTimer, e.cfg.Timers.RefreshInterval, func() { e.sendRefreshRequest(left - 1) })
	}
}

// A series is the requests of a router that were last acted on.
type series struct {
	tid   uint8 // the latest
	until time.Duration
}

// continues reports whether a request belongs to the series, and then adds it.
func (s *series) continues(tid uint8, now time.Duration) bool {
	const window = 4 // SEQUENCE_WINDOW
	for next, ahead := s.tid, 0; ahead < window && now < s.until; next, ahead = lollipop.Next(next), ahead+1 {
		if tid == next {
			s.tid = tid
			return true
		}
	}
	return false
}

// receiveRefreshRequest acts once on each series. One that follows another too closely
// to be told apart has a new NSSI.
func (e *Engine) receiveRefreshRequest(r *router, tid uint8) {
	now, timers, first := e.clock.Now(), &e.cfg.Timers, e.firstRefreshTID()
	if r.series.continues(tid, now) {
		return
	}
	r.series = series{tid, now + timers.RefreshPeriod}
	for _, other := range e.routers { // A router that is new may have come in place of another.
		if e.cfg.Role == RoleHost && !r.chosen && other.chosen && other.link.Port == r.link.Port {
			other.probe()
		}
	}
	if tid >= first && r.chosen && now-r.chosenAt <= time.Duration(tid-first)*timers.RefreshInterval {
		return // The node came after the restart, and has lost nothing.
	}
	e.registerAgain(r, lollipop.IsStraight(tid))
}

// registerAgain renews all that this node has installed at a router.
func (e *Engine) registerAgain(r *router, restarted bool) {
	for _, a := range e.own {
		if l := a.leaseAt(r); l != nil {
			a.stale = true
			l.held = l.held && !a.addr.IsLinkLocalUnicast() // The others must wait for it again.
		}
	}
	e.reconcileSoon()
	r.heard.echoed = false
	// One message may tell of a restart both by its TID and by its uptime.
	if !restarted || r.heard.since == e.clock.Now() {
		return
	}
	r.heard.since = e.clock.Now()
	for _, d := range e.dodags {
		if d.parent != nil && d.parent.peer == r.peer {
			d.advertiseAll() // The parent has lost its routes too.
		}
	}
}
