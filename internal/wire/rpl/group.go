package rpl

import "slices"

// A Group is a run of Targets and the Transits that follow it, all of which
// apply to each Target (RFC 6550 §9.4).
//
// The parser allows for deployed stacks. It drops a Transit that repeats one in
// its group or that no Target precedes. The last group may have no Transit, and
// a message no group: whether to discard those is the caller's choice.
type Group struct {
	Targets  []Target
	Transits []Transit
}

func parseGroups(options []byte) ([]Group, error) {
	var groups []Group
	err := eachOption(options, func(optType byte, data []byte) error {
		switch {
		case optType == optTarget:
			if len(groups) == 0 || len(groups[len(groups)-1].Transits) > 0 {
				groups = append(groups, Group{})
			}
			return groups[len(groups)-1].addTarget(data)
		case optType == optTransit && len(groups) > 0:
			return groups[len(groups)-1].addTransit(data)
		case optType == optDescriptor && len(groups) > 0:
			return groups[len(groups)-1].addDescriptor(data)
		}
		return nil
	})
	return groups, err
}

func (g *Group) addTarget(data []byte) error {
	t, err := parseTarget(data)
	g.Targets = append(g.Targets, t)
	return err
}

// addDescriptor ignores a descriptor that does not come right after a Target.
func (g *Group) addDescriptor(data []byte) error {
	last := &g.Targets[len(g.Targets)-1]
	if len(g.Transits) > 0 || last.HasDescriptor {
		return nil
	}
	return last.parseDescriptor(data)
}

func (g *Group) addTransit(data []byte) error {
	t, err := parseTransit(data)
	if err != nil || slices.Contains(g.Transits, t) {
		return err
	}
	if len(g.Transits) == MaxTransits {
		return ErrTooManyOptions
	}
	g.Transits = append(g.Transits, t)
	return nil
}

// Append appends the group's options to b, which may end in a DAO or a DCO: a
// sender can pack groups into a message until it is full.
func (g *Group) Append(b []byte) []byte {
	for i := range g.Targets {
		b = g.Targets[i].appendOption(b)
		b = g.Targets[i].appendDescriptor(b)
	}
	for i := range g.Transits {
		b = g.Transits[i].appendOption(b)
	}
	return b
}
