package rpl

import (
	"net/netip"
	"strings"
	"testing"

	"rplfwd/internal/codectest"
)

// tshark files the A and R flags of a PIO under "config".
var tsharkFields = strings.Fields(`
	rpl.dio.instance rpl.dio.version rpl.dio.rank rpl.dio.flag.g rpl.dio.flag.mop rpl.dio.flag.preference rpl.dio.dtsn rpl.dio.dagid
	rpl.opt.config.auth rpl.opt.config.pcs rpl.opt.config.interval_double rpl.opt.config.interval_min rpl.opt.config.redundancy
	rpl.opt.config.max_rank_inc rpl.opt.config.min_hop_rank_inc rpl.opt.config.ocp rpl.opt.config.def_lifetime rpl.opt.config.lifetime_unit
	rpl.opt.prefix rpl.opt.prefix.length rpl.opt.prefix.flag.l rpl.opt.config.flag.a rpl.opt.config.flag.r
	rpl.opt.prefix.valid_lifetime rpl.opt.prefix.preferred_lifetime
	rpl.opt.route.prefix rpl.opt.route.prefix_length rpl.opt.route.pref rpl.opt.route.lifetime
	rpl.dao.instance rpl.dao.flag.k rpl.dao.sequence rpl.dao.dodagid rpl.opt.target.prefix rpl.opt.target.prefix_length
	rpl.opt.transit.flag.e rpl.opt.transit.pathctl rpl.opt.transit.pathseq rpl.opt.transit.pathlifetime rpl.opt.transit.parent
	rpl.daoack.instance rpl.daoack.sequence rpl.daoack.status rpl.daoack.dodagid`)

func TestCapturedMessagesAgreeWithTshark(t *testing.T) {
	seen := map[byte]int{}
	for _, d := range codectest.Dissect(t, "icmpv6.type == 155") {
		m, err := parsers[d.Bytes[1]](d.Bytes)
		if err != nil {
			t.Errorf("%x: %v", d.Bytes, err)
			continue
		}
		seen[d.Bytes[1]]++
		allowForDifferences(d.Fields)
		d.Compare(t, fieldsOf(m), tsharkFields)
	}
	if t.Logf("messages by code: %v", seen); len(seen) != 4 {
		t.Error("some code was not in the captures")
	}
}

func allowForDifferences(f codectest.Fields) {
	// tshark gives up on a Target with spare bytes, which RFC 6550 §6.7.7 lets
	// the receiver ignore.
	if data := f["unknown_data"]; data != nil {
		f.Add("rpl.opt.target.prefix", netip.AddrFrom16([16]byte(codectest.Hex(strings.ReplaceAll(data[0], ":", "")))))
	}
	// The parser drops OpenWSN's Transit without a Target, and RIOT's repeat of
	// the last one. No captured Target has two Transits that differ.
	targets := len(f["rpl.opt.target.prefix"])
	for name, values := range f {
		if strings.HasPrefix(name, "rpl.opt.transit.") && len(values) > targets {
			f[name] = values[:targets]
		}
	}
}

func fieldsOf(m codectest.Message) codectest.Fields {
	f := codectest.Fields{}
	switch m := m.(type) {
	case *DIO:
		addDIO(f, m)
	case *DAO:
		addDAO(f, m)
	case *DAOAck:
		f.Add("rpl.daoack.instance", m.Instance)
		f.Add("rpl.daoack.sequence", m.Sequence)
		f.Add("rpl.daoack.status", uint8(m.Status))
		addOptional(f, "rpl.daoack.dodagid", m.DODAGID)
	}
	return f
}

func addOptional(f codectest.Fields, name string, a netip.Addr) {
	if a.IsValid() {
		f.Add(name, a)
	}
}

func addDIO(f codectest.Fields, m *DIO) {
	f.Add("rpl.dio.instance", m.Instance)
	f.Add("rpl.dio.version", m.Version)
	f.Add("rpl.dio.rank", m.Rank)
	f.Add("rpl.dio.flag.g", m.Grounded)
	f.Add("rpl.dio.flag.mop", m.MOP)
	f.Add("rpl.dio.flag.preference", m.Preference)
	f.Add("rpl.dio.dtsn", m.DTSN)
	f.Add("rpl.dio.dagid", m.DODAGID)
	if c := m.Config; c != nil {
		f.Add("rpl.opt.config.auth", c.Authentication)
		f.Add("rpl.opt.config.pcs", c.PathControlSize)
		f.Add("rpl.opt.config.interval_double", c.IntervalDoublings)
		f.Add("rpl.opt.config.interval_min", c.IntervalMin)
		f.Add("rpl.opt.config.redundancy", c.Redundancy)
		f.Add("rpl.opt.config.max_rank_inc", c.MaxRankIncrease)
		f.Add("rpl.opt.config.min_hop_rank_inc", c.MinHopRankIncrease)
		f.Add("rpl.opt.config.ocp", c.OCP)
		f.Add("rpl.opt.config.def_lifetime", c.DefaultLifetime)
		f.Add("rpl.opt.config.lifetime_unit", c.LifetimeUnit)
	}
	for _, p := range m.Prefixes {
		f.Add("rpl.opt.prefix", p.Prefix.Addr())
		f.Add("rpl.opt.prefix.length", p.Prefix.Bits())
		f.Add("rpl.opt.prefix.flag.l", p.OnLink)
		f.Add("rpl.opt.config.flag.a", p.Autonomous)
		f.Add("rpl.opt.config.flag.r", p.RouterAddress)
		f.Add("rpl.opt.prefix.valid_lifetime", p.ValidLifetime)
		f.Add("rpl.opt.prefix.preferred_lifetime", p.PreferredLifetime)
	}
	for _, r := range m.Routes {
		f.Add("rpl.opt.route.prefix", r.Prefix.Addr())
		f.Add("rpl.opt.route.prefix_length", r.Prefix.Bits())
		f.Add("rpl.opt.route.pref", r.Preference)
		f.Add("rpl.opt.route.lifetime", r.Lifetime)
	}
}

func addDAO(f codectest.Fields, m *DAO) {
	f.Add("rpl.dao.instance", m.Instance)
	f.Add("rpl.dao.flag.k", m.WantAck)
	f.Add("rpl.dao.sequence", m.Sequence)
	addOptional(f, "rpl.dao.dodagid", m.DODAGID)
	for _, g := range m.Groups {
		for _, t := range g.Targets {
			f.Add("rpl.opt.target.prefix", t.Prefix.Addr())
			f.Add("rpl.opt.target.prefix_length", t.Prefix.Bits())
		}
		for _, t := range g.Transits {
			f.Add("rpl.opt.transit.flag.e", t.External)
			f.Add("rpl.opt.transit.pathctl", t.PathControl)
			f.Add("rpl.opt.transit.pathseq", t.PathSequence)
			f.Add("rpl.opt.transit.pathlifetime", t.PathLifetime)
			addOptional(f, "rpl.opt.transit.parent", t.Parent)
		}
	}
}
