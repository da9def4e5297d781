package rig

import (
	"net/netip"
	"slices"

	"rplfwd/tables"
)

// Join writes what a station knows of a multicast or anycast target's members.
func (c Config) Join(w *tables.Writer, s *Station, target netip.Prefix, members ...*Station) error {
	defer w.ReclaimAll()
	onTree := c.Storing
	if target.Addr().IsMulticast() {
		onTree = c.Multicast == tables.MulticastTree
	}
	joined := map[*Station]bool{}
	for _, m := range members {
		router := m
		if m.Kind == RUL {
			router = m.Parent
		}
		member := tables.Member{ToHost: true}
		if m.Kind == RUL {
			member = tables.Member{Link: m.Link()}
		}
		if router != s {
			path, end := c.pathToMember(s, router, onTree)
			if end == nil || joined[end] {
				continue
			}
			id, err := w.NewPath(path)
			if err != nil {
				return err
			}
			member, joined[end] = tables.Member{Path: id}, true
		}
		if err := w.Join(c.Instance, target, member); err != nil {
			return err
		}
	}
	return nil
}

// pathToMember returns the way from s towards a router with members, and the station
// that it ends at, or nil.
func (c Config) pathToMember(s, router *Station, onTree bool) (tables.Path, *Station) {
	hops := router.path()
	first := slices.IndexFunc(hops, func(hop *Station) bool { return hop.Parent == s })
	switch {
	case first >= 0 && onTree:
		return tables.Path{Instance: c.Instance, Link: hops[first].Link()}, hops[first]
	case first < 0 || s.Kind != Root:
		return tables.Path{}, nil
	}
	path, _ := c.Path(s, router)
	return path, router
}

// Join makes some stations the members of a target.
func (m *Mesh) Join(target netip.Prefix, members ...*Station) {
	for _, s := range m.topology {
		if !s.SpeaksRPL() {
			continue
		}
		if err := m.config.Join(m.Node(s).Tables.Writer(), s, target, members...); err != nil {
			m.t.Fatal(err)
		}
	}
}
