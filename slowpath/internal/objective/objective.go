// Package objective holds the Objective Functions: how a node ranks itself
// through a parent, and when another parent is worth the change.
package objective

import "rplfwd/internal/wire/rpl"

// A Function is an Objective Function.
type Function interface {
	// Cost orders the paths through neighbours: lower is better.
	Cost(parent rpl.Rank, etx ETX, minHopRankIncrease uint16) rpl.Rank
	// Threshold is the least gain in cost for which a node changes parent.
	Threshold() rpl.Rank
	// Acceptable reports whether a link is good enough to choose freely.
	Acceptable(etx ETX) bool
	// UsesETX reports whether the links to candidates are worth measuring.
	UsesETX() bool
}

// For returns the Function with that code point. If it is unknown, ok is false
// and the Function is OF0, by which a node may still join as a leaf.
func For(ocp uint16) (f Function, ok bool) {
	if ocp == rpl.OCPMRHOF {
		return mrhof{}, true
	}
	return of0{}, ocp == rpl.OCPOF0
}

// Rank returns a node's rank through a parent: the cost, but at least one hop
// more than the parent's (RFC 6719 §3.3).
func Rank(f Function, parent rpl.Rank, etx ETX, minHopRankIncrease uint16) rpl.Rank {
	return max(f.Cost(parent, etx, minHopRankIncrease), parent.Add(uint32(minHopRankIncrease)))
}
