package sim

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/mld"
	"rplfwd/slowpath"
)

// This file is the MLDv2 of a host's kernel (RFC 9777 §6), which speaks whether or not
// the agent subscribes.

var allMLDRouters = netip.MustParseAddr("ff02::16")

// reportChange tells twice that a host has joined or left a group.
func (s *station) reportChange(target netip.Prefix) {
	const unsolicitedInterval = time.Second
	if s.role != slowpath.RoleHost || !target.Addr().IsMulticast() {
		return
	}
	report := func() {
		change := mld.ToInclude
		if s.listens(target) {
			change = mld.ToExclude
		}
		s.sendReport(change, []netip.Prefix{target})
	}
	report()
	s.net.after(within(s.net.traffic, unsolicitedInterval), report)
}

func (s *station) answerQuery(msg []byte) {
	query, err := mld.ParseQuery(msg)
	if err != nil || len(s.joined) == 0 {
		return
	}
	s.net.after(within(s.net.traffic, query.MaxResponse+1), func() {
		s.sendReport(mld.IsExclude, slices.DeleteFunc(slices.Clone(s.joined), func(t netip.Prefix) bool {
			return !t.Addr().IsMulticast() || query.Group.IsValid() && query.Group != t.Addr()
		}))
	})
}

func (s *station) sendReport(kind mld.RecordType, groups []netip.Prefix) {
	if !s.isOn() || len(groups) == 0 {
		return
	}
	msg := binary.BigEndian.AppendUint16([]byte{mld.TypeReport, 0, 0, 0, 0, 0}, uint16(len(groups)))
	for _, group := range groups {
		msg = append(append(msg, byte(kind), 0, 0, 0), group.Addr().AsSlice()...)
	}
	s.net.radiate(s, ipv6Frame(wire.MulticastMAC(wire.AddrFrom(allMLDRouters)), s.mac, mld.Packet(s.linkLocal(), allMLDRouters, msg)))
}
