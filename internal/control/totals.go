package control

import "rplfwd/tables"

// Totals sums counters that differ only in their count. In its keys that is zero.
func Totals(counters []Counter) map[Counter]uint64 {
	totals := make(map[Counter]uint64, len(counters))
	for _, c := range counters {
		n := c.Count
		c.Count = 0
		totals[c] += n
	}
	return totals
}

// IsVerdict reports whether c counts what an engine did with packets.
func (c Counter) IsVerdict() bool {
	return c.Source == SourceXDP || c.Source == SourceAFXDP || c.Source == SourceLocal
}

// IsDrop reports whether c counts packets that an engine dropped.
func (c Counter) IsDrop() bool {
	reason, known := ParseReason(c.Name)
	return c.IsVerdict() && known && reason.IsDrop()
}

// ParseReason returns the reason that has a name.
func ParseReason(name string) (tables.Reason, bool) {
	for reason := range tables.NumReasons {
		if reason.String() == name {
			return reason, true
		}
	}
	return 0, false
}
