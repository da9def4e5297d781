package slowpath

import (
	"crypto"
	"errors"
	"fmt"
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/apnd"
)

// A Mixed says how a DODAG of MOP 1 or 7 carries multicast (RFC 9685 §11). No DIO
// tells, so all its nodes need the same.
type Mixed uint8

// The mixed modes.
const (
	MixedIngress Mixed = iota // the root replicates, as in MOP 5
	MixedTree                 // the hybrid: a tree as in MOP 3, beside non-storing unicast
	MixedOff                  // neither multicast nor anycast
)

func (m Mixed) String() string { return nameOf(m, "ingress", "tree", "off") }

// An MLD says whose MLD reports a root or router acts on (RFC 9010 §10). A node that
// subscribes by EARO is never among them.
type MLD uint8

// The choices.
const (
	// MLDAuto serves the leaves that are registered here. On a port where no other
	// router is heard it serves any host, unless Config.RequireAPND is set.
	MLDAuto MLD = iota
	MLDAll      // any host, though another router may serve it too
	MLDOff      // nobody, and no query is sent
)

func (m MLD) String() string { return nameOf(m, "auto", "all", "off") }

// A GroupKey is the right to subscribe to a multicast or anycast address (RFC 9685 §9).
type GroupKey struct {
	Address netip.Addr
	Key     crypto.Signer // as Config.Key
}

// A ProtectedGroup is an address that only the holders of a GroupKey may subscribe to.
type ProtectedGroup struct {
	Address netip.Addr
	ROVR    []byte // the CryptoID of the key
}

// CryptoID returns the ROVR under which a key registers (RFC 8928 §4.1).
func CryptoID(key crypto.Signer) ([]byte, error) {
	identity, err := newIdentity(key)
	if err != nil {
		return nil, err
	}
	return identity.ROVR().Append(nil), nil
}

func newIdentity(key crypto.Signer) (*apnd.Identity, error) {
	if key == nil {
		return nil, errors.New("there is no key")
	}
	return apnd.NewIdentity(key, apnd.DefaultBits, 0)
}

func (c *Config) validateGroups() error {
	const maxRefreshRequests = 16 // SEQUENCE_WINDOW of RFC 6550 §7.2
	switch {
	case c.MLD > MLDOff:
		return fmt.Errorf("the MLD setting %d is unknown", c.MLD)
	case c.Timers.MLDQuery < minMLDQuery || c.Timers.MLDQuery > maxMLDQuery:
		return fmt.Errorf("the MLD query interval is not between %v and %v", minMLDQuery, maxMLDQuery)
	case c.Timers.RefreshRequests < 1 || c.Timers.RefreshRequests > maxRefreshRequests:
		return fmt.Errorf("a series of refresh requests has from 1 to %d", maxRefreshRequests)
	case len(c.Anycast) > c.Limits.GroupsPerNeighbor:
		return fmt.Errorf("there are more than %d anycast addresses", c.Limits.GroupsPerNeighbor)
	}
	for _, p := range c.Anycast {
		if p.Addr().IsMulticast() {
			return fmt.Errorf("%v is multicast, not anycast", p.Addr())
		}
		if err := c.Role.checkSubscription(p); err != nil {
			return err
		}
	}
	keyed, protected := map[netip.Addr]bool{}, map[netip.Addr]bool{}
	for _, k := range c.GroupKeys {
		if _, err := newIdentity(k.Key); err != nil {
			return fmt.Errorf("the key of %v: %w", k.Address, err)
		}
		if err := checkProtectable(k.Address, keyed); err != nil {
			return err
		}
	}
	for _, g := range c.Protected {
		if _, ok := nd.ROVRFromSlice(g.ROVR); !ok {
			return fmt.Errorf("the ROVR of %v does not have 8, 16, 24 or 32 bytes", g.Address)
		}
		if err := checkProtectable(g.Address, protected); err != nil {
			return err
		}
	}
	return nil
}

func checkProtectable(addr netip.Addr, seen map[netip.Addr]bool) error {
	switch {
	case !isRoutable(addr) && !isWideGroup(addr):
		return fmt.Errorf("%v is neither a global IPv6 address nor a group wider than the link", addr)
	case seen[addr]:
		return fmt.Errorf("the group %v is given twice", addr)
	}
	seen[addr] = true
	return nil
}

// checkSubscription reports why a node of this role cannot listen to a target.
func (r Role) checkSubscription(target netip.Prefix) error {
	switch addr := target.Addr(); {
	case r == RoleRegistrar:
		return errors.New("a registrar subscribes to nothing")
	case target.IsSingleIP() && addr.Is6() && !addr.Is4In6() && addr.IsMulticast():
	case !isRoutablePrefix(target):
		return fmt.Errorf("%v is neither a multicast address nor a global IPv6 address or prefix", target)
	case r == RoleHost && !target.IsSingleIP():
		return fmt.Errorf("a host subscribes to addresses, and %v is a prefix", target)
	}
	return nil
}

// isWideGroup reports whether addr is multicast beyond the link (RFC 7346).
func isWideGroup(addr netip.Addr) bool {
	return addr.Is6() && wire.AddrFrom(addr).Reaches(wire.ScopeRealm)
}
