package slowpath

import (
	"errors"
	"net/netip"
	"slices"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

// This file is how a root comes to have the newest Version of a DODAG that is older than
// itself. Nodes leave a parent for a newer Version at once (RFC 6550 §8.2.2.1), and send their
// DAOs. Otherwise they would stay with the root that has gone until their probes fail.

// succession is a root's part of that.
type succession struct {
	succeeds  bool        // and has yet to hear which Version the nodes have
	listening timer.Timer // for that, and sends no DIO meanwhile

	heardVersion uint8       // the last that was newer than this root's
	overtaking   timer.Timer // it has lately begun a Version to be ahead
}

// TakeOver says that a root has the place of another with the same DODAGIDs. Call it after any
// Restore, whose Past must not be Complete, and before any call of Advance.
func (e *Engine) TakeOver() error {
	if e.cfg.Role != RoleRoot {
		return errors.New("only a root can take over")
	}
	for _, d := range e.dodags {
		d.succeeds = true
		d.trickle.Stop()
		e.clock.After(&d.listening, 0, d.listen) // with its DIS, however long the Restore has taken
	}
	return nil
}

// listen awaits the answers to the root's DIS. Lollipop order is not transitive: nodes that
// took a guess, and then the Version after that, could be behind those that have yet to hear of either.
func (d *dodag) listen() {
	clock, patience, version := &d.e.clock, d.e.cfg.Timers.Retransmit, d.version
	clock.After(&d.listening, d.trickleParams().Imin+patience/4, func() {
		d.startTrickle()
		clock.After(new(timer.Timer), patience, func() {
			if d.succeeds && d.version == version { // Leaves send no DIOs.
				d.overtake(version)
			}
		})
	})
}

// hearVersion acts on a DIO of the root's own DODAG. Its DIS has asked for those.
func (d *dodag) hearVersion(from netip.Addr, dio *rpl.DIO) {
	if slices.ContainsFunc(d.e.meshPorts(), func(p *port) bool { return p.linkLocal == from }) {
		return // Two of its ports are on one link.
	}
	if dio.Rank == d.rank && !d.overtaking.Pending() {
		d.logf(Warning, "another root has the DODAGID %v", d.id)
	}
	if d.listening.Pending() {
		d.listening.Stop()
		d.succeeds = false
		// A root that is on the stick knows nothing of a DODAG that has left it.
		lags := lollipop.Older(dio.Version, d.version) && (lollipop.IsStraight(dio.Version) || !lollipop.IsStraight(d.version))
		d.overtake(pick(lags, d.version, dio.Version))
		d.startTrickle()
		return
	}
	isOwn := dio.Version == d.version && !d.succeeds
	if d.succeeds = false; isOwn || lollipop.Older(dio.Version, d.version) {
		return
	}
	if d.heardVersion = dio.Version; !d.overtaking.Pending() {
		d.overtake(dio.Version)
	}
}

// overtake begins the Version after another. It then pauses, since two roots that are both
// active would overtake each other as fast as DIOs go.
func (d *dodag) overtake(version uint8) {
	const pause = 3 // times Timers.Retransmit
	d.version = lollipop.Next(version)
	d.heardVersion = version
	d.trickle.Inconsistent()
	d.e.clock.After(&d.overtaking, pause*d.e.cfg.Timers.Retransmit, func() {
		if d.heardVersion != version && !lollipop.Older(d.heardVersion, d.version) {
			d.overtake(d.heardVersion)
		}
	})
}
