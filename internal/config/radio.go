package config

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"rplfwd/internal/radio"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/ieee802154"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/zep"
)

// A Radio is what a port has with framing = "zep".
type Radio struct {
	radio.Config
	MTU int

	someKey string // that the file has
}

// framing reads the key of that name.
func framing(p *Port) reader {
	type kind struct{ lowpan, zep bool }
	return func(at place, value any) error {
		var k kind
		err := parsed(&k, choice(map[string]kind{"ipv6": {}, "lowpan": {lowpan: true}, "zep": {lowpan: true, zep: true}}))(at, value)
		p.LoWPAN, p.ZEP = k.lowpan, k.zep
		return err
	}
}

// radioKeys gives r its defaults, and returns the keys that change them.
func radioKeys(r *Radio) []key {
	const maxChannel, maxReassemblies = 255, 1024
	r.PAN, r.Channel, r.FrameSize, r.MTU = 0x23, 26, ieee802154.MaxFrameLen, wire.MinMTU
	r.Reassemblies, r.ReassemblyTimeout = 64, 10*time.Second
	one := func(name string, read reader) key {
		return key{name, rplNodes, func(at place, value any) error { r.someKey = name; return read(at, value) }}
	}
	return []key{
		one("listen", parsed(&r.Listen, parseEndpoint)),
		one("peer", parsed(&r.Peer, parseEndpoint)),
		one("link_address", parsed(&r.Addr, parseRadioAddress)),
		one("pan_id", integer(&r.PAN, 0, radio.AnyPAN-1)),
		one("channel", integer(&r.Channel, 0, maxChannel)),
		one("frame_size", integer(&r.FrameSize, radio.MinFrameSize, zep.MaxFrameLen)),
		one("mtu", integer(&r.MTU, wire.MinMTU, linkfrag.MaxSize)),
		one("reassemblies", integer(&r.Reassemblies, 1, maxReassemblies)),
		one("reassembly_timeout", duration(&r.ReassemblyTimeout, 10*time.Millisecond, linkfrag.MaxTimeout)),
	}
}

func parseEndpoint(text string) (netip.AddrPort, error) {
	end, err := netip.ParseAddrPort(text)
	addr := end.Addr().Unmap()
	switch {
	case err != nil || end.Port() == 0:
		return end, fmt.Errorf(`%q is not an address and port such as "[::1]:%d"`, text, zep.Port)
	case addr.IsUnspecified() || addr.IsMulticast():
		return end, fmt.Errorf("must be the address of one machine, not %v", addr)
	case addr.Zone() != "" || addr.Is6() && addr.IsLinkLocalUnicast():
		return end, fmt.Errorf("must not be link-local or have a zone, as %v does", addr)
	}
	return netip.AddrPortFrom(addr, end.Port()), nil
}

func parseRadioAddress(text string) (wire.LinkAddr, error) {
	b, err := hex.DecodeString(strings.NewReplacer(":", "", "-", "").Replace(strings.TrimPrefix(strings.ToLower(text), "0x")))
	addr, _ := wire.LinkAddrFromSlice(b)
	if err != nil || !mayBeOwn(addr) {
		return addr, fmt.Errorf(`%q is neither an extended address such as "02:00:00:00:00:00:00:01" nor a short one from "00:01" to "7f:ff"`, text)
	}
	return addr, nil
}

// mayBeOwn reports whether RFC 4944 lets a port have an address: none is all zeros (§6),
// and a short one whose first bit is set is multicast or reserved (§12).
func mayBeOwn(addr wire.LinkAddr) bool {
	b := addr.Padded()
	return b != [wire.EUI64Len]byte{} && (addr.Len() == wire.EUI64Len || addr.Len() == wire.ShortAddrLen && b[0] < 0x80)
}

func (c *Config) checkRadios(d *document) {
	for i := range c.Ports {
		p, at := &c.Ports[i], place("/port").index(i)
		switch r := p.Radio; {
		case !p.ZEP && r.someKey != "":
			d.fail(at.key(r.someKey), `is only for a port with framing = "zep"`)
		case !p.ZEP:
			p.Radio = Radio{}
		case p.VLAN != 0:
			d.fail(at.key("vlan"), "a radio has no VLANs")
		case slices.ContainsFunc(c.Ports, func(q Port) bool { return q.Name == p.Name && !q.ZEP }):
			d.fail(at.key("name"), "%s is the name of another port's interface", p.Name)
		case !r.Listen.IsValid():
			d.fail(at.key("listen"), `missing; give the UDP address to bind, such as "[::1]:%d"`, zep.Port)
		case slices.ContainsFunc(c.Ports[:i], func(q Port) bool { return q.Radio.Listen == r.Listen }):
			d.fail(at.key("listen"), "another port has %v", r.Listen)
		case !r.Addr.IsValid():
			d.fail(at.key("link_address"), `missing; give one such as "02:00:00:00:00:00:00:01", or a short one such as "00:01"`)
		case r.Peer == r.Listen:
			d.fail(at.key("peer"), "is the port's own address")
		case r.Peer.IsValid() && r.Peer.Addr().Is4() != r.Listen.Addr().Is4():
			d.fail(at.key("peer"), "must be of the same IP version as listen")
		}
		p.Radio.someKey = ""
	}
}
