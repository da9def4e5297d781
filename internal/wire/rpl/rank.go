package rpl

// A Rank is a node's position in a DODAG (RFC 6550 §3.5).
type Rank uint16

// InfiniteRank is the rank of a node with no path to the root (RFC 6550 §17).
const InfiniteRank Rank = 0xffff

// DAGRank returns the integer part of r, by which ranks are compared
// (RFC 6550 §3.5.1). A MinHopRankIncrease of 0 counts as 1.
func (r Rank) DAGRank(minHopRankIncrease uint16) uint16 {
	return uint16(r) / max(minHopRankIncrease, 1)
}

// Add returns r plus increase, or InfiniteRank if that is less.
func (r Rank) Add(increase uint32) Rank {
	return Rank(min(uint64(r)+uint64(increase), uint64(InfiniteRank)))
}
