package objective

import "rplfwd/internal/wire/rpl"

// stepOfRank is DEFAULT_STEP_OF_RANK; the factor is 1 and the stretch 0
// (RFC 6552 §6.3).
const stepOfRank = 3

// of0 is Objective Function Zero (RFC 6552 §4.1). It keeps its parent on a tie.
type of0 struct{}

func (of0) Cost(parent rpl.Rank, _ ETX, minHopRankIncrease uint16) rpl.Rank {
	return parent.Add(stepOfRank * uint32(minHopRankIncrease))
}

func (of0) Threshold() rpl.Rank { return 1 }
func (of0) Acceptable(ETX) bool { return true }
func (of0) UsesETX() bool       { return false }
