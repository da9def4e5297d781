package export

import (
	"net/netip"
	"time"

	"rplfwd/slowpath"
)

// A walk goes through all of a Mesh's targets, for their own sake or to find those that
// some routers serve. Nothing lists a router's targets, since that would cost each leaf memory.
type walk struct {
	whole   bool
	routers map[netip.Addr]bool
	began   time.Time

	stage  stage
	cursor slowpath.Cursor
}

type stage uint8

const (
	atPrefixes stage = iota
	atGroups
	atRoutes
	atEnd
)

func (w *walk) isDone() bool { return w.stage == atEnd }

// advance yields what the next page has of interest.
func (w *walk) advance(m Mesh, yield func(netip.Prefix)) {
	switch w.stage {
	case atEnd:
		return
	case atPrefixes:
		for _, d := range m.DODAGs() {
			if w.whole {
				yield(d.Prefix)
				yield(netip.PrefixFrom(d.ID, d.ID.BitLen()))
			}
		}
	case atGroups:
		var members []slowpath.Member
		members, w.cursor = m.Groups(w.cursor, pageLen)
		for i := range members {
			if member := &members[i]; member.Anycast && (w.whole || w.routers[member.Address]) {
				yield(member.Target)
			}
		}
	case atRoutes:
		var routes []slowpath.Route
		routes, w.cursor = m.Routes(w.cursor, pageLen)
		for i := range routes {
			if r := &routes[i]; w.whole || w.routers[r.Via] {
				yield(r.Target)
			}
		}
	}
	if w.cursor == 0 {
		w.stage++
	}
}
