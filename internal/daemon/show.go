package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/internal/control"
	"rplfwd/slowpath"
)

// pageLen is how many rows of a long table the loop yields in one job.
const pageLen = 512

func (d *daemon) show(ctx context.Context, r control.Request, rows *control.Rows) error {
	to := listing{ctx, d, rows}
	within := func(addrs ...netip.Addr) bool {
		return !r.Filter.IsValid() || slices.ContainsFunc(addrs, r.Filter.Contains)
	}
	switch r.Key {
	case string(control.TopicStatus):
		status := func(e *slowpath.Engine) []control.Status { return []control.Status{d.status(e.Status())} }
		return stream(to, whole(status), nil, same)
	case string(control.TopicSettings):
		return stream(to, whole(func(*slowpath.Engine) []control.Setting { return d.settingRows() }), nil, same)
	case string(control.TopicDODAG):
		return stream(to, whole((*slowpath.Engine).DODAGs), nil, d.dodagRow)
	case string(control.TopicNeighbors):
		return stream(to, whole((*slowpath.Engine).Neighbors), func(n *slowpath.Neighbor) bool { return within(n.Address) }, d.neighborRow)
	case string(control.TopicRoutes):
		wanted := func(route *slowpath.Route) bool { return within() || r.Filter.Overlaps(route.Target) }
		return stream(to, (*slowpath.Engine).Routes, wanted, routeRow)
	case string(control.TopicRegistrations):
		return stream(to, (*slowpath.Engine).Registrations, func(g *slowpath.Registration) bool { return within(g.Address) }, d.registrationRow)
	case string(control.TopicGroups):
		wanted := func(m *slowpath.Member) bool { return within(m.Address) || r.Filter.Overlaps(m.Target) }
		return stream(to, (*slowpath.Engine).Groups, wanted, d.memberRow)
	case string(control.TopicCounters):
		counters, err := d.packetCounters()
		if err == nil {
			err = control.Send(rows, slices.DeleteFunc(counters, func(c control.Counter) bool { return c.Count == 0 })...)
		}
		if err != nil {
			return err
		}
		return stream(to, whole((*slowpath.Engine).Counters), nil, messageCounterRow)
	}
	return fmt.Errorf("unknown topic %q", r.Key)
}

// A listing is an answer under way.
type listing struct {
	ctx  context.Context
	d    *daemon
	rows *control.Rows
}

// A view reads a page of one of the slow path's tables.
type view[T any] func(e *slowpath.Engine, from slowpath.Cursor, limit int) ([]T, slowpath.Cursor)

// whole makes a view of a table that is short enough for one page.
func whole[T any](read func(*slowpath.Engine) []T) view[T] {
	return func(e *slowpath.Engine, _ slowpath.Cursor, _ int) ([]T, slowpath.Cursor) { return read(e), 0 }
}

func same[Row any](row Row) Row { return row }

// stream sends a table page by page, so that neither its length nor a slow
// client holds up the loop. With a nil wanted, every entry is.
func stream[T, Row any](to listing, read view[T], wanted func(*T) bool, convert func(T) Row) error {
	for cursor := slowpath.Cursor(0); ; {
		var page []T
		if err := to.d.do(to.ctx, func(e *slowpath.Engine) error { page, cursor = read(e, cursor, pageLen); return nil }); err != nil {
			return err
		}
		for i := range page {
			if wanted != nil && !wanted(&page[i]) {
				continue
			}
			if err := control.Send(to.rows, convert(page[i])); err != nil {
				return err
			}
		}
		if cursor == 0 {
			return nil
		}
	}
}
