package slowpath

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/registry"
	"rplfwd/slowpath/internal/rib"
)

// receiveDAR is the 6LBR of RFC 6775 §8.2.4 and RFC 8505 §5.7. A root that is not
// the registrar passes the request on, for routers that have heard no ABRO.
func (e *Engine) receiveDAR(m *envelope, dar *nd.DAR) verdict {
	d := e.dodagAt(m.dst)
	switch {
	case e.cfg.Role != RoleRegistrar && (e.cfg.Role != RoleRoot || d == nil):
		return notForRole
	case !isRoutable(m.src) || !isRoutable(m.dst) || !isRoutable(dar.Address) && !dar.Address.IsMulticast():
		return malformed
	case m.src == e.cfg.Registrar:
		return unexpected
	}
	if d == nil {
		e.registrarAddr = m.dst
		dac := dar.Reply(e.register(dar, m.src))
		e.sendDAC(m.src, &dac)
		return taken
	}
	router := m.src
	asked := d.ask(*dar, router, func(status nd.Status, answered bool) {
		if dac := dar.Reply(status); answered {
			d.route(router, &dac)
		}
	})
	if !asked {
		return tableFull
	}
	return taken
}

// register decides a registration that a router has reported.
func (e *Engine) register(dar *nd.DAR, router netip.Addr) nd.Status {
	switch {
	case !fits(dar.Kind, dar.Address):
		return nd.StatusInvalidRegistration
	case dar.Kind != nd.KindUnicast:
		return e.registerSubscription(dar, router)
	case e.withholds(dar.Address), e.subscribers.Has(dar.Address) || e.protected[dar.Address].IsValid():
		return nd.StatusDuplicateAddress
	}
	status, movedFrom := e.registry.Register(dar, router)
	if addr := dar.Address; len(movedFrom) > 0 {
		e.postpone(func() {
			for _, old := range movedFrom {
				e.tellOfMove(old, addr)
			}
		})
	}
	return status
}

func (e *Engine) tellOfMove(oldRouter, addr netip.Addr) {
	e.tellOldRoot(oldRouter, func() ([]netip.Addr, *nd.DAC) {
		entry, ok := e.registry.Lookup(addr)
		return entry.Reporters(), pick(ok, verdictOn(&entry, nd.StatusMoved), nil)
	})
	if entry, ok := e.registry.Lookup(addr); ok && entry.Reporter != oldRouter && !entry.Shared {
		e.sendDAC(oldRouter, verdictOn(&entry, nd.StatusMoved))
	}
}

// withholds reports whether an address is the registrar's own, or reserved.
func (e *Engine) withholds(addr netip.Addr) bool {
	return e.dodagAt(addr) != nil || addr == e.registrarAddr ||
		slices.ContainsFunc(e.cfg.Reserved, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// registerSubscription is RFC 9685 §7.3 and §9. No refusal is "Duplicate Address",
// which a router must ignore (§13).
func (e *Engine) registerSubscription(dar *nd.DAR, router netip.Addr) nd.Status {
	addr := dar.Address
	owner, owned := e.registry.Lookup(addr)
	switch rovr, protected := e.protected[addr]; {
	case owned && !owner.Released || e.withholds(addr) || e.routesToNode(hostPrefix(addr), nd.ROVR{}):
		return nd.StatusInvalidRegistration
	case protected && dar.ROVR != rovr:
		return nd.StatusValidationFailed
	case protected && !dar.Validated:
		return nd.StatusValidationRequested
	case protected:
		return e.subscribers.Share(dar, router)
	}
	status, movedFrom := e.subscribers.Subscribe(dar, router)
	if dac := dar.Reply(nd.StatusMoved); movedFrom.IsValid() {
		dac.Lifetime = 0
		e.postpone(func() {
			e.tellOldRoot(movedFrom, func() ([]netip.Addr, *nd.DAC) { return []netip.Addr{router}, &dac })
			e.sendDAC(movedFrom, &dac)
		})
	}
	return status
}

func verdictOn(entry *registry.Entry, status nd.Status) *nd.DAC {
	return &nd.DAC{Legacy: entry.Legacy, Status: status, TID: entry.TID, ROVR: entry.ROVR, Address: entry.Address}
}

func (e *Engine) sendDAC(to netip.Addr, dac *nd.DAC) {
	switch {
	case e.cfg.Role == RoleRegistrar:
		e.send(Packet{Way: Routed}, e.registrarAddr, to, routedHopLimit, dac)
	case e.dodagAt(to) != nil:
		e.takeVerdict(dac)
	default:
		e.dodags[0].route(to, dac)
	}
}

// registeredToOther reports whether this node, as the registrar, knows that a
// target is not its advertiser's.
func (e *Engine) registeredToOther(a *rib.Advert) bool {
	if e.registry == nil || !a.Target.IsSingleIP() || !a.ROVR.IsValid() {
		return false
	}
	entry, ok := e.registry.Lookup(a.Target.Addr())
	return ok && !entry.Released && entry.ROVR != a.ROVR
}

// routesToNode reports whether a target is the address of a RPL node that is not
// known by that ROVR. Such a node need not register, and no leaf may displace it
// (RFC 9010 §11).
func (e *Engine) routesToNode(target netip.Prefix, rovr nd.ROVR) bool {
	return target.IsSingleIP() && e.findDODAG(func(d *dodag) bool {
		route, ok := d.rib.Lookup(target)
		isSame := route.HasROVR && rovr.IsValid() && d.rib.Owns(target, rovr)
		return ok && (route.Kind == rib.Node || route.Via.IsChild()) && !isSame
	}) != nil
}

// unregister undoes the registration that has led to a refused DAO.
func (e *Engine) unregister(a *rib.Advert) {
	if e.registry == nil {
		return
	}
	if entry, ok := e.registry.Lookup(a.Target.Addr()); ok && entry.ROVR == a.ROVR && !entry.Validated {
		e.registry.Remove(entry.Address)
	}
}

// Revoke has a registrar end a registration, and tell its owner an EARO status,
// as when a backbone router reports a conflict (RFC 9010 Figure 9). With status 5,
// "Validation Requested", the registration stays and its owner is challenged.
func (e *Engine) Revoke(addr netip.Addr, status uint8) error {
	const maxStatus = 63 // RFC 9010 §8
	switch {
	case e.stopped:
		return errStopped
	case e.registry == nil:
		return errors.New("this node is not the registrar")
	case status == 0 || status > maxStatus:
		return fmt.Errorf("the status is from 1 to %d, not %d", maxStatus, status)
	}
	entry, ok := registry.Entry{}, addr.Is6()
	if ok {
		entry, ok = e.registry.Lookup(addr)
	}
	if !ok {
		return fmt.Errorf("%v is not registered", addr)
	}
	dac := verdictOn(&entry, nd.Status(status))
	if dac.Status == nd.StatusMoved {
		dac.TID = lollipop.Next(dac.TID)
	}
	if dac.Status != nd.StatusValidationRequested {
		e.registry.Remove(addr)
	}
	if !e.takeVerdict(dac) {
		for _, router := range entry.Reporters() {
			e.sendDAC(router, dac)
		}
	}
	return nil
}
