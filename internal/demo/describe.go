package demo

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

var errUnreadable = errors.New("its headers cannot be read")

// A description lists a frame's headers, outermost first.
type description struct {
	nameOf  func(netip.Addr) string
	headers []string
}

// describe returns one line for the headers of an Ethernet frame of the demo.
func describe(frame []byte, nameOf func(netip.Addr) string) (string, error) {
	if len(frame) < wire.EthernetLen {
		return "", errUnreadable
	}
	d := description{nameOf: nameOf}
	packet := frame[wire.EthernetLen:]
	var err error
	if etherType := int(frame[12])<<8 | int(frame[13]); etherType == wire.EtherTypeLoWPAN {
		err = d.compressed(packet, &lowpan.Link{
			Contexts: []lowpan.Context{meshContext()},
			DstIID:   wire.ReadMAC(frame).IID(),
			SrcIID:   wire.ReadMAC(frame[wire.MACLen:]).IID(),
			Root:     wire.AddrFrom(testbed.RootAddr),
		})
	} else {
		err = d.plain(packet)
	}
	return strings.Join(d.headers, " | "), err
}

func meshContext() lowpan.Context {
	bits := testbed.MeshPrefix.Bits()
	return lowpan.Context{Prefix: wire.AddrFrom(testbed.MeshPrefix.Addr()), Mask: wire.Mask(bits), Bits: uint8(bits), Valid: true}
}

func (d *description) add(format string, args ...any) {
	d.headers = append(d.headers, fmt.Sprintf(format, args...))
}

func (d *description) names(addrs ...wire.Addr) string {
	names := make([]string, len(addrs))
	for i, a := range addrs {
		names[i] = d.nameOf(a.Netip())
	}
	return strings.Join(names, ",")
}

func (d *description) rpi(name string, rpi wire.RPI) {
	direction := "up"
	if rpi.Has(wire.RPIDown) {
		direction = "down"
	}
	d.add("%s %s rank %d", name, direction, rpi.SenderRank)
}

func (d *description) plain(b []byte) error {
	packet, ok := wire.ParseIPv6(b)
	if !ok {
		return errUnreadable
	}
	d.add("IPv6 %s→%s hl %d", d.names(packet.Src()), d.names(packet.Dst()), packet.HopLimit())
	proto, rest := packet.NextHeader(), packet.Payload()
	for wire.IsExtension(proto) {
		header := wire.Extension(proto, rest)
		if header == nil {
			return errUnreadable
		}
		if option := wire.LoneRPI(header); proto == wire.ProtoHopByHop && option != nil {
			d.rpi("RPI", option.RPI())
		} else if route := wire.RH3(header); proto == wire.ProtoRouting {
			hops := make([]wire.Addr, route.Count())
			for i := range hops {
				hops[i] = route.Addr(i, len(hops), packet.Dst())
			}
			d.add("RH3 %s left %d", d.names(hops...), route.SegmentsLeft())
		} else {
			d.add("extension %d", proto)
		}
		proto, rest = header[0], rest[len(header):]
	}
	if proto == wire.ProtoIPv6 {
		return d.plain(rest)
	}
	return nil
}

func (d *description) compressed(packet []byte, link *lowpan.Link) error {
	var chain lowpan.Chain
	var inner lowpan.IPHC
	if err := chain.ParseFirst(packet); err != nil {
		return err
	}
	if _, err := lowpan.ParseInner(&inner, packet, &chain, link, new(lowpan.Scratch)); err != nil {
		return err
	}
	source, tunnel := inner.Src, lowpan.Tunnel(chain.Tunnel.In(packet))
	if len(tunnel) > 0 {
		source = tunnel.Encapsulator(link.Root)
	}
	if chain.Route.Len > 0 {
		hops, _ := lowpan.Route(chain.Route.In(packet)).Append(make([]wire.Addr, 0, wire.MaxRouteLen), source)
		d.add("SRH-6LoRH %s", d.names(hops...))
	}
	if chain.RPI.Len > 0 {
		d.rpi("RPI-6LoRH", lowpan.ReadRPI(chain.RPI.In(packet)))
	}
	if len(tunnel) > 0 {
		d.add("IP-in-IP-6LoRH from %s hl %d", d.names(source), tunnel.HopLimit())
	}
	d.add("IPHC %s→%s hl %d", d.names(inner.Src), d.names(inner.Dst), inner.HopLimit)
	return nil
}
