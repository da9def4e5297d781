package decode

import (
	"rplfwd/internal/wire/rpl"
)

func (w *walk) rpl(msg []byte, source trust) error {
	switch msg[1] {
	case rpl.CodeDIS:
		return show(w, msg, rpl.ParseDIS, disLayer)
	case rpl.CodeDIO:
		return show(w, msg, rpl.ParseDIO, func(m *rpl.DIO) layer {
			w.mesh.learnDIO(m, source)
			return dioLayer(m)
		})
	case rpl.CodeDAO:
		return show(w, msg, rpl.ParseDAO, daoLayer)
	case rpl.CodeDAOAck:
		return show(w, msg, rpl.ParseDAOAck, func(m *rpl.DAOAck) layer { return ackLayer("dao_ack", m) })
	case rpl.CodeDCO:
		return show(w, msg, rpl.ParseDCO, dcoLayer)
	case rpl.CodeDCOAck:
		return show(w, msg, rpl.ParseDCOAck, func(m *rpl.DCOAck) layer { return ackLayer("dco_ack", (*rpl.DAOAck)(m)) })
	}
	return nil
}

func disLayer(m *rpl.DIS) layer {
	l := newLayer("dis")
	if s := m.Solicited; s != nil {
		l.addPart("solicited", number("instance", s.Instance).when(s.HasInstance), number("version", s.Version).when(s.HasVersion), optional("dodag_id", s.DODAGID))
	}
	return l
}

func dioLayer(m *rpl.DIO) layer {
	l := newLayer("dio", number("instance", m.Instance), number("version", m.Version), number("rank", m.Rank), number("mop", m.MOP),
		flag("grounded", m.Grounded), number("preference", m.Preference), number("dtsn", m.DTSN), optional("dodag_id", m.DODAGID))
	if c := m.Config; c != nil {
		l.addPart("config", flag("root_proxies", c.RootProxies), flag("compression", c.Compression), flag("rpi_0x23", c.RPI23),
			flag("authentication", c.Authentication), number("path_control_size", c.PathControlSize),
			number("interval_doublings", c.IntervalDoublings), number("interval_min", c.IntervalMin), number("redundancy", c.Redundancy),
			number("max_rank_increase", c.MaxRankIncrease), number("min_hop_rank_increase", c.MinHopRankIncrease), number("ocp", c.OCP),
			number("default_lifetime", c.DefaultLifetime), number("lifetime_unit", c.LifetimeUnit))
	}
	for _, p := range m.Prefixes {
		l.addPart("prefix", optional("prefix", p.Prefix), flag("on_link", p.OnLink), flag("autonomous", p.Autonomous), flag("router_address", p.RouterAddress),
			number("valid_s", p.ValidLifetime), number("preferred_s", p.PreferredLifetime))
	}
	for _, r := range m.Routes {
		l.addPart("route", optional("prefix", r.Prefix), number("preference", r.Preference), number("lifetime_s", r.Lifetime))
	}
	for _, c := range m.Metrics {
		etx, ok := c.ETX()
		l.addPart("metrics", number("etx", etx).when(ok), hexBytes("data", c))
	}
	return l
}

func daoLayer(m *rpl.DAO) layer {
	l := newLayer("dao", number("instance", m.Instance), number("sequence", m.Sequence), flag("want_ack", m.WantAck), optional("dodag_id", m.DODAGID))
	l.addGroups(m.Groups)
	return l
}

func dcoLayer(m *rpl.DCO) layer {
	l := newLayer("dco", number("instance", m.Instance), number("sequence", m.Sequence), flag("want_ack", m.WantAck), optional("dodag_id", m.DODAGID))
	l.addStatus(m.Status)
	l.addGroups(m.Groups)
	return l
}

func ackLayer(name string, m *rpl.DAOAck) layer {
	l := newLayer(name, number("instance", m.Instance), number("sequence", m.Sequence), optional("dodag_id", m.DODAGID))
	l.addStatus(m.Status)
	return l
}

// addStatus splits a RPL Status as RFC 9010 §6.3 does.
func (l *layer) addStatus(s rpl.Status) {
	embedded, ok := s.ND()
	l.add(number("status", s), flag("rejected", s.Rejected()), number("nd_status", embedded).when(ok), text("meaning", embedded.String()).when(ok))
}

// addGroups shows Targets with the fields of RFC 9010 §6.1 and RFC 9685 §6.6.
func (l *layer) addGroups(groups []rpl.Group) {
	for _, g := range groups {
		for _, t := range g.Targets {
			l.addPart("target", optional("prefix", t.Prefix), text("kind", t.Kind.String()), flag("proxy", t.Proxy), optional("advertiser", t.Advertiser),
				optional("rovr", t.ROVR), hexBytes("raw", []byte(t.Raw)), number("descriptor", t.Descriptor).when(t.HasDescriptor))
		}
		for _, t := range g.Transits {
			l.addPart("transit", optional("parent", t.Parent), flag("external", t.External), flag("invalidate", t.Invalidate),
				number("path_control", t.PathControl), number("path_sequence", t.PathSequence), number("path_lifetime", t.PathLifetime))
		}
	}
}
