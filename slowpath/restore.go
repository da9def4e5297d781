package slowpath

import (
	"fmt"
	"iter"
	"slices"
	"time"

	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/record"
	"rplfwd/tables"
)

// A Past is the Journal of an earlier Engine with the same role.
type Past struct {
	// Values yields a table's values. The Engine keeps no reference to them.
	Values func(table uint8) iter.Seq[[]byte]
	// Clock is what that Engine's clock read when it last saved, and Age how long ago that is.
	Clock, Age time.Duration
	// Ports gives the present number of each of its ports, or -1.
	Ports []int
	// Complete says that it saved every change, and that no other Engine went on from
	// there. If not, the sequence counters leap ahead, and the nodes below are asked to
	// speak again.
	Complete bool
}

// leap is how far a sequence counter may have got beyond the saved value. It is well
// within SEQUENCE_WINDOW (RFC 6550 §7.2).
const leap = 4

// A restorer is one call of Restore.
type restorer struct {
	*Engine
	past Past
	c    *record.Coder

	node      savedNode
	resumed   map[uint8]*dodag // the instances that are as they were
	unsettled bool             // a DAO that a child will not repeat was under way

	restored, dropped, malformed int
}

// Restore gives a new Engine the state of an earlier one, before any call of Advance. It
// counts the entries that are back, and those that have expired or no longer fit the
// configuration. The error tells of malformed records; the others are restored all the same.
func (e *Engine) Restore(past Past) (restored, dropped int, err error) {
	ports := slices.Clone(past.Ports)
	for i, port := range ports {
		ports[i] = pick(e.meshPort(port) != nil, port, -1)
	}
	r := &restorer{Engine: e, past: past, c: record.NewReader(past.Clock+past.Age, ports), resumed: map[uint8]*dodag{}}
	r.each(tableNode, 1, r.restoreNode)
	r.each(tableDODAGs, 1, r.restoreDODAG)
	r.restored, r.dropped = 0, 0 // Those are not entries.
	r.each(tableRegistry, 1, r.restoreRegistered)
	r.each(tableSubscribers, 1, r.restoreSubscriber)
	r.each(tableNeighbors, 1, r.restoreNeighbor)
	r.each(tableBindings, 1, r.restoreBinding)
	r.each(tableRoutes, tables.MaxInstances, r.restoreRoute)
	r.each(tableOrigins, 1, r.restoreOrigin)
	r.each(tableGroups, tables.MaxInstances, r.restoreGroup)
	for _, t := range e.markedTables() {
		t.changed.Clear() // A new Journal begins with SaveAll.
	}
	if len(r.resumed) > 0 {
		r.carryOn()
	}
	if r.malformed > 0 {
		err = fmt.Errorf("%d records are malformed", r.malformed)
	}
	return r.restored, r.dropped, err
}

// each restores the records of n tables.
func (r *restorer) each(first, n uint8, restore func() bool) {
	for table := first; table < first+n; table++ {
		for value := range r.past.Values(table) {
			switch r.c.Begin(value); {
			case restore():
				r.restored++
			case r.c.Malformed():
				r.malformed++
			default:
				r.dropped++
			}
		}
	}
}

// resume returns the value for a sequence counter to count on from.
func (r *restorer) resume(saved uint8) uint8 {
	return advance(saved, pick(r.past.Complete, 0, leap))
}

func advance(sequence uint8, by int) uint8 {
	for range by {
		sequence = lollipop.Next(sequence)
	}
	return sequence
}

// carryOn keeps the neighbours from taking this for a node that has lost its state
// (RFC 9685 §7.3, §10).
func (r *restorer) carryOn() {
	r.started = r.clock.Now() + min(r.node.started, 0)
	r.nssi, r.refreshTID = r.node.nssi%nssiValues, r.node.refreshTID
	r.refreshTimer.Stop()
	for _, parent := range r.routers {
		// It may have restarted meanwhile. The margin outweighs that of startedAfter.
		parent.heard.since = r.clock.Now() - r.past.Age - 2*time.Second
	}
	if !r.past.Complete {
		r.nssi = (r.nssi + leap) % nssiValues
		r.refreshTID = advance(r.refreshTID, r.cfg.Timers.RefreshRequests)
	}
	if !r.past.Complete || r.unsettled {
		r.recallAll()
	}
}

// recallAll asks the nodes below for what may have been lost. Even one lost refresh would
// let an entry expire before the next.
func (e *Engine) recallAll() {
	if e.recalled || !e.cfg.Role.routes() {
		return
	}
	e.recalled = true
	for _, d := range e.dodags {
		if d.isRouter() {
			d.incrementDTSN()
		}
	}
	e.clock.Within(&e.refreshTimer, 0, e.requestRefresh)
}
