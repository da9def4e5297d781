package mirror

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A Copy remembers what it has written to the tables. The zero value is empty.
// It belongs to the goroutine that writes them.
type Copy struct {
	routes    map[netip.Prefix]tables.UplinkRoute
	neighbors map[NextHop]wire.LinkAddr
}

// Update brings the tables to a State. If some entries do not fit it writes the
// rest and returns an error, and the next call tries them again.
func (c *Copy) Update(w *tables.Writer, to State) error {
	if c.routes == nil {
		c.routes, c.neighbors = map[netip.Prefix]tables.UplinkRoute{}, map[NextHop]wire.LinkAddr{}
	}
	// Adding comes first, so that a destination which moves between prefixes
	// has a route all along. What did not fit may do so after the removals.
	err := c.add(w, to)
	c.remove(w, to)
	if err != nil {
		err = c.add(w, to)
	}
	return err
}

func (c *Copy) add(w *tables.Writer, to State) error {
	var missed int
	var cause error
	written := func(err error) bool {
		if err != nil {
			missed++
			cause = err
		}
		return err == nil
	}
	for _, prefix := range c.changedRoutes(to) {
		if written(w.SetUplinkRoute(prefix, to.Routes[prefix])) {
			c.routes[prefix] = to.Routes[prefix]
		}
	}
	for hop, link := range to.Neighbors {
		if c.neighbors[hop] != link && written(w.SetUplinkNeighbor(hop.Port, hop.Addr, link)) {
			c.neighbors[hop] = link
		}
	}
	if missed > 0 {
		return fmt.Errorf("%d of Linux's routes and neighbours are not mirrored: %w", missed, cause)
	}
	return nil
}

func (c *Copy) remove(w *tables.Writer, to State) {
	for prefix := range c.routes {
		if _, ok := to.Routes[prefix]; !ok {
			w.DeleteUplinkRoute(prefix)
			delete(c.routes, prefix)
		}
	}
	for hop := range c.neighbors {
		if _, ok := to.Neighbors[hop]; !ok {
			w.DeleteUplinkNeighbor(hop.Port, hop.Addr)
			delete(c.neighbors, hop)
		}
	}
}

// changedRoutes puts the widest first: a full table then lacks only details.
func (c *Copy) changedRoutes(to State) []netip.Prefix {
	var changed []netip.Prefix
	for prefix, route := range to.Routes {
		if have, ok := c.routes[prefix]; !ok || have != route {
			changed = append(changed, prefix)
		}
	}
	slices.SortFunc(changed, func(a, b netip.Prefix) int { return cmp.Compare(a.Bits(), b.Bits()) })
	return changed
}
