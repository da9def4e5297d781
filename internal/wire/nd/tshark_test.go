package nd

import (
	"net"
	"strings"
	"testing"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
)

var tsharkFields = strings.Fields(`
	nd.ra.cur_hop_limit nd.ra.flag.m nd.ra.flag.o nd.ra.router_lifetime nd.ra.reachable_time nd.ra.retrans_timer
	nd.ns.target_address nd.na.target_address nd.na.flag.r nd.na.flag.s nd.na.flag.o
	opt.linkaddr opt.mtu
	opt.prefix opt.prefix.length opt.prefix.flag.l opt.prefix.flag.a opt.prefix.valid_lifetime opt.prefix.preferred_lifetime
	opt.6co.context_prefix opt.6co.context_length opt.6co.flag.c opt.6co.flag.cid opt.6co.valid_lifetime
	opt.abro.version_low opt.abro.version_high opt.abro.valid_lifetime opt.abro.6lbr_address
	opt.aro.status opt.aro.registration_lifetime opt.aro.eui64`)

func TestCapturedMessagesAgreeWithTshark(t *testing.T) {
	seen := map[byte]int{}
	for _, d := range codectest.Dissect(t, "icmpv6.type >= 133 && icmpv6.type <= 136") {
		m, err := parsers[d.Bytes[0]-TypeRS](d.Bytes)
		if err != nil {
			t.Errorf("%x: %v", d.Bytes, err)
			continue
		}
		seen[d.Bytes[0]]++
		// tshark names a TLLAO's EUI-64 apart. Of two such options the last counts.
		all := append(d.Fields["opt.target_linkaddr_eui64"], d.Fields["opt.linkaddr"]...)
		d.Fields["opt.linkaddr"] = all[max(len(all)-1, 0):]
		d.Compare(t, fieldsOf(m), tsharkFields)
	}
	if t.Logf("messages by type: %v", seen); len(seen) != 4 {
		t.Error("some type was not in the captures")
	}
}

func fieldsOf(m codectest.Message) codectest.Fields {
	f := codectest.Fields{}
	switch m := m.(type) {
	case *RS:
		addLinkAddr(f, m.SourceLinkAddr)
	case *RA:
		addRA(f, m)
	case *NS:
		f.Add("nd.ns.target_address", m.Target)
		addLinkAddr(f, m.SourceLinkAddr)
		addEARO(f, m.EARO)
	case *NA:
		f.Add("nd.na.target_address", m.Target)
		f.Add("nd.na.flag.r", m.Router)
		f.Add("nd.na.flag.s", m.Solicited)
		f.Add("nd.na.flag.o", m.Override)
		addLinkAddr(f, m.TargetLinkAddr)
		addEARO(f, m.EARO)
	}
	return f
}

func addLinkAddr(f codectest.Fields, a wire.LinkAddr) {
	if a.IsValid() {
		f.Add("opt.linkaddr", a)
	}
}

func addEARO(f codectest.Fields, e *EARO) {
	if e != nil {
		f.Add("opt.aro.status", uint8(e.Status))
		f.Add("opt.aro.registration_lifetime", e.Lifetime)
		f.Add("opt.aro.eui64", net.HardwareAddr(e.ROVR.Append(nil)))
	}
}

func addRA(f codectest.Fields, m *RA) {
	f.Add("nd.ra.cur_hop_limit", m.HopLimit)
	f.Add("nd.ra.flag.m", m.Managed)
	f.Add("nd.ra.flag.o", m.Other)
	f.Add("nd.ra.router_lifetime", m.RouterLifetime)
	f.Add("nd.ra.reachable_time", m.ReachableTime)
	f.Add("nd.ra.retrans_timer", m.RetransTimer)
	addLinkAddr(f, m.SourceLinkAddr)
	if m.MTU != 0 {
		f.Add("opt.mtu", m.MTU)
	}
	for _, p := range m.Prefixes {
		f.Add("opt.prefix", p.Prefix.Addr())
		f.Add("opt.prefix.length", p.Prefix.Bits())
		f.Add("opt.prefix.flag.l", p.OnLink)
		f.Add("opt.prefix.flag.a", p.Autonomous)
		f.Add("opt.prefix.valid_lifetime", p.ValidLifetime)
		f.Add("opt.prefix.preferred_lifetime", p.PreferredLifetime)
	}
	for _, c := range m.Contexts {
		f.Add("opt.6co.context_prefix", c.Prefix.Addr())
		f.Add("opt.6co.context_length", c.Prefix.Bits())
		f.Add("opt.6co.flag.c", c.Compress)
		f.Add("opt.6co.flag.cid", c.ID)
		f.Add("opt.6co.valid_lifetime", c.Lifetime)
	}
	if a := m.ABRO; a != nil {
		f.Add("opt.abro.version_low", uint16(a.Version))
		f.Add("opt.abro.version_high", a.Version>>16)
		f.Add("opt.abro.valid_lifetime", a.Lifetime)
		f.Add("opt.abro.6lbr_address", a.Address)
	}
}
