package rig

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// The numbers of a station's ports.
const (
	MeshPort   = 0
	UplinkPort = 1
)

// Limits is enough for Figure 3, and for a line of tables.MaxHops routers.
var Limits = tables.Limits{Routes: 128, Paths: 80, Neighbors: 32, Groups: 4, Members: 64}

// A Config is what all of a mesh's nodes agree on. The zero value is Non-Storing
// mode with plain headers.
type Config struct {
	Storing  bool
	Compress bool // the T flag
	LoWPAN   bool // framing = "lowpan" on the mesh ports
	Instance uint8
	RPIType  uint8  // 0x23 if zero
	VLAN     uint16 // of the mesh ports
	MTU      int    // of the mesh ports; 1500 if zero

	Multicast tables.MulticastMode

	TunnelToRoot, InlineToLeaves, TunnelsFromOutside bool // as in tables.Options

	FullRank, InlineHeaders bool // as in tables.Instance; a hop adds 128 to the full rank
}

// Options returns the settings of a station.
func (c Config) Options(s *Station) tables.Options {
	roles := [...]tables.Role{Root: tables.RoleRoot, Router: tables.RoleRouter, RAL: tables.RoleLeaf, RUL: tables.RoleHost}
	return tables.Options{
		Role:         roles[s.Kind],
		TunnelToRoot: c.TunnelToRoot, InlineToLeaves: c.InlineToLeaves, TunnelsFromOutside: c.TunnelsFromOutside,
	}
}

// Ports returns the ports of a station, on the given devices.
func (c Config) Ports(s *Station, meshIfindex, uplinkIfindex int) []tables.Port {
	ports := []tables.Port{{Ifindex: meshIfindex, VLAN: c.VLAN, Addr: linkAddr(s.MAC), MTU: cmp.Or(c.MTU, 1500), LoWPAN: c.LoWPAN}}
	if s.Kind == Root {
		ports = append(ports, tables.Port{Ifindex: uplinkIfindex, Addr: linkAddr(UplinkMAC), MTU: 1500, Uplink: true})
	}
	return ports
}

func linkAddr(mac net.HardwareAddr) wire.LinkAddr { return wire.LinkAddrFrom6([wire.MACLen]byte(mac)) }

// Link returns where a station's neighbours send its frames.
func (s *Station) Link() tables.Link { return tables.Link{Port: MeshPort, Addr: linkAddr(s.MAC)} }

// Instance returns a station's place in the DODAG.
func (t Topology) Instance(s *Station, c Config) tables.Instance {
	in := tables.Instance{
		ID: c.Instance, Root: t[0].Addr, Address: s.Addr, Prefix: Prefix,
		Storing: c.Storing, DAGRank: s.DAGRank(), Compress: c.Compress, RPIType: cmp.Or(c.RPIType, wire.RPISkip),
		Multicast: c.Multicast, FullRank: c.FullRank, InlineHeaders: c.InlineHeaders,
	}
	if c.FullRank {
		in.DAGRank *= 128
	}
	if s.Parent != nil {
		in.Parent = s.Parent.Link()
	}
	return in
}

// Fill writes to empty tables what a station knows once the mesh has formed.
// Nothing may be reading them yet.
func (t Topology) Fill(tab *tables.Tables, s *Station, c Config, meshIfindex, uplinkIfindex int) error {
	w := tab.Writer()
	defer w.ReclaimAll()
	w.SetOptions(c.Options(s))
	w.SetContext(0, Prefix, true)
	err := errors.Join(w.SetPorts(c.Ports(s, meshIfindex, uplinkIfindex)), w.SetInstance(t.Instance(s, c)))
	if s.Kind == Root {
		err = errors.Join(err,
			w.SetUplinkNeighbor(UplinkPort, Gateway, linkAddr(Internet.MAC)),
			w.SetUplinkRoute(netip.MustParsePrefix("::/0"), tables.UplinkRoute{Port: UplinkPort, Via: Gateway}))
	}
	for _, other := range t {
		if other.Parent == s {
			err = errors.Join(err, w.SetNeighbor(other.Addr, tables.Neighbor{Link: other.Link(), Leaf: other.Kind == RUL, Instance: c.Instance}))
		}
		if path, ok := c.Path(s, other); ok {
			err = errors.Join(err, AddRoute(w, netip.PrefixFrom(other.Addr, other.Addr.BitLen()), path))
		}
	}
	return err
}

// AddRoute adds a route with a path of its own.
func AddRoute(w *tables.Writer, prefix netip.Prefix, path tables.Path) error {
	id, err := w.NewPath(path)
	if err != nil {
		return err
	}
	return w.SetRoute(path.Instance, prefix, tables.Route{Path: id})
}

// Path returns the way down from one station to another, if the first has a route.
// Only the root has one to a RUL, and it ends at the RUL's parent (RFC 9008 §4.1.1).
func (c Config) Path(from, to *Station) (tables.Path, bool) {
	end := to
	if to.Kind == RUL {
		end = to.Parent
	}
	hops := end.path()
	first := slices.IndexFunc(hops, func(s *Station) bool { return s.Parent == from })
	if first < 0 || from.Kind != Root && (!c.Storing || to.Kind == RUL) {
		return tables.Path{}, false
	}
	path := tables.Path{Instance: c.Instance, Link: hops[first].Link()}
	switch {
	case !c.Storing:
		for _, hop := range hops {
			path.Hops = append(path.Hops, hop.Addr)
		}
	case to.Kind == RUL:
		path.Hops = []netip.Addr{end.Addr}
	}
	return path, true
}
