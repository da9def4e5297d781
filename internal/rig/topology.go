// Package rig builds meshes whose tables are written by hand, with no slow path,
// and passes frames through them in memory. It serves tests and benchmarks.
package rig

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// A Kind is what a station is, in the terms of RFC 9008 §2.
type Kind uint8

const (
	Root    Kind = iota // the 6LBR
	Router              // a 6LR
	RAL                 // a RPL-aware leaf
	RUL                 // a RPL-unaware leaf
	Outside             // a host beyond the root's uplink, with the gateway's MAC
)

// A Station is a place in a topology. It has one mesh port, on which it hears its
// parent and its children. The root also has an uplink.
type Station struct {
	Name   string
	Kind   Kind
	Addr   netip.Addr
	MAC    net.HardwareAddr
	Parent *Station
}

func (s *Station) String() string { return s.Name }

// SpeaksRPL reports whether a station has tables and an engine.
func (s *Station) SpeaksRPL() bool { return s.Kind <= RAL }

// path returns the stations from below the root down to s.
func (s *Station) path() []*Station {
	if s.Parent == nil {
		return nil
	}
	return append(s.Parent.path(), s)
}

// DAGRank is 1 at the root, and one more with each hop.
func (s *Station) DAGRank() uint16 { return uint16(1 + len(s.path())) }

// What all topologies share.
var (
	Prefix    = netip.MustParsePrefix("2001:db8:1::/64")
	Gateway   = netip.MustParseAddr("fe80::99")
	UplinkMAC = net.HardwareAddr{2, 0, 0, 0, 0xff, 0x0a} // the root's
	Internet  = &Station{"Internet", Outside, netip.MustParseAddr("2001:db8:ffff::99"), net.HardwareAddr{2, 0, 0, 0, 0xff, 0x99}, nil}
)

// The stations of RFC 9008 Figure 3. All but the root have the address that SLAAC
// forms from their MAC: B has 02:00:0b:00:00:0b and 2001:db8:1:0:0:bff:fe00:b.
var (
	A = &Station{"A", Root, netip.MustParseAddr("2001:db8:1::1"), net.HardwareAddr{2, 0, 0x0a, 0, 0, 0x0a}, nil}
	B = lettered('B', Router, A)
	C = lettered('C', Router, A)
	D = lettered('D', Router, B)
	E = lettered('E', Router, B)
	F = lettered('F', RAL, D)
	G = lettered('G', RUL, E)
	H = lettered('H', RAL, E)
	I = lettered('I', RAL, C)
	J = lettered('J', RUL, C)

	Figure3 = Topology{A, B, C, D, E, F, G, H, I, J}
)

func lettered(letter byte, kind Kind, parent *Station) *Station {
	n := letter - 'A' + 0x0a
	addr := netip.MustParseAddr(fmt.Sprintf("2001:db8:1::%xff:fe00:%x", n, n))
	return &Station{string(letter), kind, addr, net.HardwareAddr{2, 0, n, 0, 0, n}, parent}
}

// A Topology is a tree of stations. The root comes first.
type Topology []*Station

// Line returns A and a line of stations below it, with these addresses. All are
// routers but the last, which is of the given kind.
func Line(last Kind, addrs ...netip.Addr) Topology {
	line := Topology{A}
	for i, addr := range addrs {
		line = append(line, &Station{fmt.Sprint("hop", i+1), Router, addr, net.HardwareAddr{2, 0, 0, 0, 1, byte(i + 1)}, line[i]})
	}
	line[len(addrs)].Kind = last
	return line
}

// ByMAC returns the station that has a link address, or nil.
func (t Topology) ByMAC(mac net.HardwareAddr) *Station {
	switch {
	case slices.Equal(mac, Internet.MAC):
		return Internet
	case slices.Equal(mac, UplinkMAC):
		return t[0]
	}
	if i := slices.IndexFunc(t, func(s *Station) bool { return slices.Equal(s.MAC, mac) }); i >= 0 {
		return t[i]
	}
	return nil
}
