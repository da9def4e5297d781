package decode

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
)

func (w *walk) nd(msg []byte, source trust) error {
	switch msg[0] {
	case nd.TypeRS:
		return show(w, msg, nd.ParseRS, w.rsLayer)
	case nd.TypeRA:
		return show(w, msg, nd.ParseRA, func(m *nd.RA) layer {
			w.mesh.learnRA(m, source)
			return w.raLayer(m)
		})
	case nd.TypeNS:
		return show(w, msg, nd.ParseNS, w.nsLayer)
	case nd.TypeNA:
		return show(w, msg, nd.ParseNA, w.naLayer)
	case nd.TypeDAR:
		return show(w, msg, nd.ParseDAR, darLayer)
	}
	return show(w, msg, nd.ParseDAC, dacLayer)
}

func (w *walk) linkAddrOption(a wire.LinkAddr) field {
	if w.onRadio {
		a = a.On802154()
	}
	return optional("link_address", a)
}

func (w *walk) rsLayer(m *nd.RS) layer {
	l := newLayer("rs", w.linkAddrOption(m.SourceLinkAddr))
	l.addNodeOptions(m.Capabilities, m.Uptime)
	return l
}

func (w *walk) raLayer(m *nd.RA) layer {
	l := newLayer("ra", number("hop_limit", m.HopLimit), flag("managed", m.Managed), flag("other", m.Other), flag("low_preference", m.LowPreference),
		number("lifetime_s", m.RouterLifetime), number("reachable_ms", m.ReachableTime), number("retransmit_ms", m.RetransTimer),
		number("mtu", m.MTU).when(m.MTU != 0), w.linkAddrOption(m.SourceLinkAddr))
	for _, p := range m.Prefixes {
		l.addPart("prefix", optional("prefix", p.Prefix), flag("on_link", p.OnLink), flag("autonomous", p.Autonomous),
			number("valid_s", p.ValidLifetime), number("preferred_s", p.PreferredLifetime))
	}
	for _, c := range m.Contexts {
		l.addPart("context", number("id", c.ID), optional("prefix", c.Prefix), flag("compress", c.Compress), number("lifetime_min", c.Lifetime))
	}
	if a := m.ABRO; a != nil {
		l.addPart("abro", optional("address", a.Address), number("version", a.Version), number("lifetime_min", a.Lifetime))
	}
	l.addNodeOptions(m.Capabilities, m.Uptime)
	return l
}

func (w *walk) nsLayer(m *nd.NS) layer {
	l := newLayer("ns", optional("target", m.Target), w.linkAddrOption(m.SourceLinkAddr), hexBytes("nonce", m.Nonce), hexBytes("signature", m.Signature))
	l.addEARO(m.EARO)
	if c := m.CIPO; c != nil {
		l.addPart("cipo", number("crypto_type", c.Type), number("modifier", c.Modifier), number("earo_length", c.EAROLength), hexBytes("public_key", c.PublicKey))
	}
	l.addNodeOptions(m.Capabilities, m.Uptime)
	return l
}

func (w *walk) naLayer(m *nd.NA) layer {
	l := newLayer("na", optional("target", m.Target), flag("router", m.Router), flag("solicited", m.Solicited), flag("override", m.Override),
		w.linkAddrOption(m.TargetLinkAddr), hexBytes("nonce", m.Nonce))
	l.addEARO(m.EARO)
	l.addNodeOptions(m.Capabilities, m.Uptime)
	return l
}

// darLayer and dacLayer show the older forms too, which have no TID.
func darLayer(m *nd.DAR) layer {
	return newLayer("edar", optional("address", m.Address), text("kind", m.Kind.String()), flag("validated", m.Validated),
		number("tid", m.TID).when(!m.Legacy), number("lifetime_min", m.Lifetime), optional("rovr", m.ROVR))
}

func dacLayer(m *nd.DAC) layer {
	return newLayer("edac", optional("address", m.Address), number("status", m.Status), text("meaning", m.Status.String()),
		number("tid", m.TID).when(!m.Legacy), number("lifetime_min", m.Lifetime), optional("rovr", m.ROVR))
}

func (l *layer) addEARO(e *nd.EARO) {
	if e != nil {
		l.addPart("earo", number("status", e.Status), text("meaning", e.Status.String()), text("kind", e.Kind.String()),
			flag("route", e.Route), flag("crypto_id", e.CryptoID), number("opaque", e.Opaque), number("opaque_kind", e.OpaqueKind),
			number("tid", e.TID).when(e.HasTID), number("lifetime_min", e.Lifetime), optional("rovr", e.ROVR))
	}
}

// addNodeOptions shows the 6CIO and the Consistent Uptime Option (RFC 9685 §5, §10).
func (l *layer) addNodeOptions(c nd.Capabilities, u *nd.Uptime) {
	if c != 0 {
		l.addPart("capabilities", flag("multicast", c.Has(nd.CapMulticast)), flag("apnd", c.Has(nd.CapAPND)), flag("edar", c.Has(nd.CapEDAR)),
			flag("router", c.Has(nd.CapRouter)), flag("border_router", c.Has(nd.CapBorderRouter)),
			flag("routing_registrar", c.Has(nd.CapRoutingRegistrar)), flag("earo", c.Has(nd.CapEARO)), flag("ghc", c.Has(nd.CapGHC)))
	}
	if u != nil {
		l.addPart("uptime", number("uptime_ms", u.Duration().Milliseconds()), flag("sleepy", u.Sleepy),
			number("nssi", u.NSSI), number("peer_nssi", u.PeerNSSI).when(u.HasPeerNSSI))
	}
}
