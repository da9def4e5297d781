package config

import (
	"crypto"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// A group is a multicast or anycast address that only the holders of a key may
// subscribe to (RFC 9685 §9). A host has the key, and the others its ROVR.
type group struct {
	address netip.Addr
	key     crypto.Signer
	rovr    []byte
}

func (c *Config) subscriptionKeys() []key {
	mld := map[string]slowpath.MLD{"auto": slowpath.MLDAuto, "all": slowpath.MLDAll, "off": slowpath.MLDOff}
	return []key{
		{"anycast", meshNodes, list(&c.Signalling.Anycast, parseAddressOrPrefix)},
		{"mld", root | router, parsed(&c.Signalling.MLD, choice(mld))},
	}
}

func groupKeys(g *group) []key {
	return []key{
		{"address", everyone, parsed(&g.address, parseGroup)},
		{"key", host, parsed(&g.key, LoadPrivateKey)},
		{"rovr", root | router | registrar, parsed(&g.rovr, parseROVR)},
	}
}

func parseGroup(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(bare(text))
	if err != nil || !addr.Is6() || addr.Zone() != "" || !isGlobal(addr) && !wire.AddrFrom(addr).Reaches(wire.ScopeRealm) {
		return addr, fmt.Errorf(`%q is neither a group wider than the link, such as "ff05::7", nor a global IPv6 address`, text)
	}
	return addr, nil
}

func parseROVR(text string) ([]byte, error) {
	rovr, err := hex.DecodeString(text)
	if _, fits := nd.ROVRFromSlice(rovr); err != nil || !fits {
		return nil, fmt.Errorf("%q is not 8, 16, 24 or 32 bytes in hexadecimal; print a key's with: rplfwd crypto-id KEYFILE", text)
	}
	return rovr, nil
}

// checkGroups also hands the groups to the slow path's configuration.
func (c *Config) checkGroups(d *document) {
	s := &c.Signalling
	for _, target := range s.Anycast {
		if c.role() == host && !target.IsSingleIP() {
			d.fail("/subscription/anycast", "a host subscribes to addresses, and %v is a prefix", target)
		}
	}
	for i, g := range c.groups {
		switch at := place("/group").index(i); {
		case !g.address.IsValid():
			d.fail(at.key("address"), "missing; give the multicast or anycast address")
		case slices.ContainsFunc(c.groups[:i], func(other group) bool { return other.address == g.address }):
			d.fail(at.key("address"), "%v is listed twice", g.address)
		case c.role() == host && g.key == nil:
			d.fail(at.key("key"), "missing; give the file that holds the group's private key")
		case c.role() == host:
			s.GroupKeys = append(s.GroupKeys, slowpath.GroupKey{Address: g.address, Key: g.key})
		case g.rovr == nil:
			d.fail(at.key("rovr"), "missing; print it with: rplfwd crypto-id KEYFILE")
		default:
			s.Protected = append(s.Protected, slowpath.ProtectedGroup{Address: g.address, ROVR: g.rovr})
		}
	}
}
