package tables

import (
	"errors"
	"fmt"
	"net/netip"

	"rplfwd/internal/wire"
)

// An UplinkRoute mirrors one of Linux's routes.
type UplinkRoute struct {
	Port int
	Via  netip.Addr // none for an on-link prefix

	// ToHost stands in for the rest: Linux must see these packets itself. It suits
	// its own addresses, and routes by devices that are no ports.
	ToHost bool
}

// A gateway is an address on one uplink.
type gateway struct {
	port int
	addr wire.Addr
}

func (r UplinkRoute) gateway() gateway { return gateway{r.Port, wire.AddrFrom(r.Via)} }

// uplinkState is what it takes to keep a gateway's link address in the ways of
// its routes, so that a packet needs one lookup.
type uplinkState struct {
	routes    map[netip.Prefix]UplinkRoute
	routesVia map[gateway]map[netip.Prefix]struct{}
	neighbors map[gateway]LinkAddr
	lengths   lengthUses
}

func (u *uplinkState) init() {
	if u.routes == nil {
		u.routes = map[netip.Prefix]UplinkRoute{}
		u.routesVia = map[gateway]map[netip.Prefix]struct{}{}
		u.neighbors = map[gateway]LinkAddr{}
	}
}

func (u *uplinkState) forget(prefix netip.Prefix) {
	g := u.routes[prefix].gateway()
	delete(u.routes, prefix)
	if delete(u.routesVia[g], prefix); len(u.routesVia[g]) == 0 {
		delete(u.routesVia, g)
	}
}

// SetUplinkRoute adds or changes the route for a prefix.
func (w *Writer) SetUplinkRoute(prefix netip.Prefix, r UplinkRoute) error {
	if !isIPv6(prefix) {
		return fmt.Errorf("tables: %v is no IPv6 prefix", prefix)
	}
	if err := (Link{Port: r.Port}).check(); err != nil {
		return err
	}
	prefix = prefix.Masked()
	u := &w.uplink
	u.init()
	_, exists := u.routes[prefix]
	if !exists && w.usage.Uplink == w.limits.Neighbors {
		return ErrFull
	}
	if err := w.storeUplinkRoute(prefix, r); err != nil {
		return err
	}
	u.forget(prefix)
	g := r.gateway()
	if u.routesVia[g] == nil {
		u.routesVia[g] = map[netip.Prefix]struct{}{}
	}
	u.routes[prefix], u.routesVia[g][prefix] = r, struct{}{}
	if !exists {
		w.countUplinkRoute(prefix, +1)
	}
	return nil
}

func (w *Writer) storeUplinkRoute(prefix netip.Prefix, r UplinkRoute) error {
	way := Link{Port: r.Port}.way(WayOnLink, 0)
	if r.ToHost {
		way = Way{Kind: WayHost}
	} else if r.Via.IsValid() {
		way = Link{r.Port, w.uplink.neighbors[r.gateway()]}.way(WayGateway, 0)
	}
	way.Bits = uint8(prefix.Bits())
	if way.Bits == 0 {
		// Most packets take the default route, so it costs no search.
		return w.store(idUplinkDefault, way, nil)
	}
	key, space := routeKey(prefix, spaceUplinkHost, spaceUplinkPrefix)
	return w.storeKeyed(key, space, way)
}

// DeleteUplinkRoute removes the route for a prefix.
func (w *Writer) DeleteUplinkRoute(prefix netip.Prefix) {
	prefix = prefix.Masked()
	if _, ok := w.uplink.routes[prefix]; !ok {
		return
	}
	w.uplink.forget(prefix)
	if prefix.Bits() > 0 {
		w.retireID(w.remove(routeKey(prefix, spaceUplinkHost, spaceUplinkPrefix)))
	}
	w.countUplinkRoute(prefix, -1)
}

func (w *Writer) countUplinkRoute(prefix netip.Prefix, delta int) {
	w.usage.Uplink += delta
	switch prefix.Bits() {
	case hostBits:
	case 0:
		w.draft.UplinkDefault = 0
		if delta > 0 {
			w.draft.UplinkDefault = idUplinkDefault
		}
		w.publish()
	default:
		if w.uplink.lengths.add(prefix.Bits(), delta, &w.draft.UplinkLengths) {
			w.publish()
		}
	}
}

// SetUplinkNeighbor adds or changes the link address of a neighbour on an uplink.
// If it fails with ErrFull, the routes through that neighbour may be out of date.
// An address that is on several uplinks is sent to where it was last set.
func (w *Writer) SetUplinkNeighbor(port int, addr netip.Addr, linkAddr LinkAddr) error {
	link, g := Link{port, linkAddr}, gateway{port, wire.AddrFrom(addr)}
	if err := link.check(); err != nil {
		return err
	}
	u := &w.uplink
	u.init()
	_, exists := u.neighbors[g]
	if !exists && w.usage.Uplink == w.limits.Neighbors {
		return ErrFull
	}
	if g.addr.IsRoutable() {
		if err := w.storeKeyed(g.addr, spaceUplinkNeighbor, link.way(WayGateway, 0)); err != nil {
			return err
		}
	}
	if u.neighbors[g] = linkAddr; !exists {
		w.usage.Uplink++
	}
	return w.refreshRoutesVia(g)
}

// DeleteUplinkNeighbor removes a neighbour on an uplink.
func (w *Writer) DeleteUplinkNeighbor(port int, addr netip.Addr) {
	g := gateway{port, wire.AddrFrom(addr)}
	if _, ok := w.uplink.neighbors[g]; !ok {
		return
	}
	delete(w.uplink.neighbors, g)
	w.usage.Uplink--
	if way := w.way(w.get(g.addr, spaceUplinkNeighbor)); way != nil && int(way.Port) == port {
		w.replaceUplinkNeighbor(g.addr)
	}
	// A route that finds no room keeps the last link address that was known.
	_ = w.refreshRoutesVia(g)
}

// replaceUplinkNeighbor leads an address to another uplink that has it, or else
// removes it.
func (w *Writer) replaceUplinkNeighbor(addr wire.Addr) {
	for port := range MaxPorts {
		linkAddr, ok := w.uplink.neighbors[gateway{port, addr}]
		if ok && w.storeKeyed(addr, spaceUplinkNeighbor, Link{port, linkAddr}.way(WayGateway, 0)) == nil {
			return
		}
	}
	w.retireID(w.remove(addr, spaceUplinkNeighbor))
}

func (w *Writer) refreshRoutesVia(g gateway) (err error) {
	for prefix := range w.uplink.routesVia[g] {
		err = errors.Join(err, w.storeUplinkRoute(prefix, w.uplink.routes[prefix]))
	}
	return err
}
