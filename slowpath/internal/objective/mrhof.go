package objective

import "rplfwd/internal/wire/rpl"

// An ETX is a link's expected transmission count, in 128ths (RFC 6551 §4.3.2).
type ETX uint16

// Perfect is the ETX of a link that loses nothing, and of one not yet measured.
const Perfect ETX = 128

// Update returns the moving average after an exchange that took that many tries.
func (e ETX) Update(tries int) ETX { return (3*e + ETX(tries)*Perfect) / 4 }

// The values that RFC 6719 §5 recommends.
const (
	maxLinkMetric         = 512
	maxPathCost           = 32768
	parentSwitchThreshold = 192
)

// mrhof is the Minimum Rank with Hysteresis Objective Function (RFC 6719) on
// ETX, which the rank itself carries (§3.5).
type mrhof struct{}

func (mrhof) Cost(parent rpl.Rank, etx ETX, _ uint16) rpl.Rank {
	if cost := parent.Add(uint32(etx)); cost <= maxPathCost {
		return cost
	}
	return rpl.InfiniteRank
}

func (mrhof) Threshold() rpl.Rank     { return parentSwitchThreshold }
func (mrhof) Acceptable(etx ETX) bool { return etx <= maxLinkMetric }
func (mrhof) UsesETX() bool           { return true }
