package lowpan

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rplfwd/internal/wire"
)

// rapid prints the seed of a failure, and -rapid.seed replays it.

func drawBytes(t *rapid.T, least, most int) []byte {
	return rapid.SliceOfN(rapid.Byte(), least, most).Draw(t, "bytes")
}

// drawAddr favours addresses that are compressible, or nearly so.
func drawAddr(t *rapid.T) wire.Addr {
	near := rapid.SampledFrom([]string{
		root, outside, srcOnLink, dstOnLink, "2001:db8::" + srcIID, "2001:db8::" + dstIID, "fe80::ff:fe00:1", "::",
		"ff02::1", "ff05::1", "ff3e:40:2001:db8::1",
	}).Draw(t, "near")
	return addr(near).WithSuffix(drawBytes(t, 0, wire.AddrLen))
}

func drawLink(t *rapid.T) *Link {
	link := newLink()
	link.NonStoring = rapid.Bool().Draw(t, "nonStoring")
	for range rapid.IntRange(0, MaxContexts-1).Draw(t, "contexts") {
		var c Context
		if rapid.Bool().Draw(t, "valid") {
			c = context(fmt.Sprintf("%v/%d", drawAddr(t), rapid.IntRange(0, 128).Draw(t, "bits")))
			c.Compress = rapid.Bool().Draw(t, "compress")
		}
		link.Contexts = append(link.Contexts, c)
	}
	return link
}

// A layer is an IPv6 header with its RPL headers.
type layer struct {
	wire.Header
	rpi     wire.RPI
	rpiType uint8
	route   []wire.Addr
}

func drawLayer(t *rapid.T, nextHeader uint8) layer {
	l := layer{Header: wire.Header{
		Src: drawAddr(t), Dst: drawAddr(t), NextHeader: nextHeader,
		FlowLabel:    rapid.Uint32Range(0, wire.FlowLabelMask).Draw(t, "label"),
		TrafficClass: rapid.Byte().Draw(t, "class"), HopLimit: rapid.SampledFrom([]uint8{0, 1, 63, 64, 255}).Draw(t, "hopLimit"),
	}}
	if rapid.Bool().Draw(t, "hasRPI") {
		l.rpiType = rapid.SampledFrom([]uint8{wire.RPISkip, wire.RPIDiscard}).Draw(t, "type")
		l.rpi = wire.RPI{Flags: rapid.Uint8Range(0, 7).Draw(t, "flags") << 5, Instance: rapid.Byte().Draw(t, "id"), SenderRank: rapid.Uint16().Draw(t, "rank")}
	}
	if rapid.Bool().Draw(t, "hasRoute") {
		_, l.route = drawRoute(t, l.Src, wire.MaxRouteLen)
	}
	return l
}

func (l layer) around(payload []byte) []byte {
	b := make([]byte, wire.MaxRoutedLen)
	return append(b[:wire.PutRouted(b, l.Header, l.rpi, l.rpiType, l.route, len(payload))], payload...)
}

// drawPacket returns a packet, and what RFC 8138 can carry of it.
func drawPacket(t *rapid.T, link *Link) (packet, carried []byte) {
	payload, proto := drawBytes(t, 6, 60), rapid.SampledFrom([]uint8{wire.ProtoUDP, wire.ProtoICMP, wire.ProtoDestination}).Draw(t, "proto")
	if proto == wire.ProtoUDP {
		ports := rapid.SampledFrom([]string{"f0b1", "f0bf", "f0c0", "f000", "1633"})
		payload = append(hex(ports.Draw(t, "src"), ports.Draw(t, "dst"), fmt.Sprintf("%04x c5c5", 8+len(payload))), payload...)
	}
	inner := drawLayer(t, proto)
	if rapid.Bool().Draw(t, "bare") {
		packet = inner.around(payload)
		if inner.rpiType != 0 {
			inner.rpiType = link.RPIType
		}
		return packet, inner.around(payload)
	}
	outer := drawLayer(t, wire.ProtoIPv6)
	outer.Dst = rapid.SampledFrom([]wire.Addr{outer.Dst, inner.Dst, link.Root}).Draw(t, "end")
	outer.TrafficClass = outer.TrafficClass&^wire.ECNMask | inner.TrafficClass&wire.ECNMask
	packet = outer.around(inner.around(payload))
	if outer.rpiType != 0 {
		outer.rpiType = link.RPIType
	}
	if outer.rpiType != 0 || len(outer.route) > 1 {
		outer.TrafficClass, outer.FlowLabel = outer.TrafficClass&wire.ECNMask, 0
	}
	return packet, outer.around(inner.around(payload))
}

func TestExpandUndoesCompress(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		link := drawLink(t)
		for range 10 {
			packet, carried := drawPacket(t, link)
			sent := compressed(t, packet, link)
			if len(sent) < MinLen {
				t.Fatalf("%x is sent as %x", packet, sent)
			}
			checkExpands(t, sent, carried, link)

			// A tunnel's content must mean the same on the next link.
			var outer Chain
			if outer.ParseFirst(sent) == nil && outer.Tunnel.Len != 0 {
				next := *link
				next.SrcIID, next.DstIID = link.DstIID, 7
				checkExpands(t, sent, carried, &next)
			}
		}
	})
}

// checkAnyBytes gives a frame to everything that reads one. Whatever expands must
// be one whole packet, unless it came uncompressed.
func checkAnyBytes(t tester, frame []byte, link *Link) {
	plain, err := expanded(t, frame, link)
	if packet, _ := wire.ParseIPv6(plain); err == nil && len(packet) != len(plain) && !bytes.HasSuffix(frame, append([]byte{DispatchIPv6}, plain...)) {
		t.Fatalf("%x expands to %x", frame, plain)
	}
	Lengthen(newBuffer(frame), link, newScratch())
	var outer Chain
	if outer.ParseFirst(frame) != nil {
		return
	}
	if route := Route(outer.Route.In(frame)); len(route) > 0 {
		route.Second(route.First(link.Root))
		popped(route).HasOnly(1)
	}
	if outer.Tunnel.Len != 0 {
		_ = Unwrap(newBuffer(frame), &outer, link.Root, link.Root, link, newScratch())
	}
}

func damage(t *rapid.T, b []byte) []byte {
	b = slices.Clone(b)
	for range rapid.IntRange(1, 4).Draw(t, "faults") {
		at := rapid.IntRange(0, len(b)).Draw(t, "at")
		b = slices.Replace(b, at, min(len(b), at+rapid.SampledFrom([]int{1, 0, 2, len(b)}).Draw(t, "cut")), drawBytes(t, 0, 2)...)
	}
	return b
}

func TestDamagedFramesNeverPanic(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		link := drawLink(t)
		packet, _ := drawPacket(t, link)
		for _, frame := range [][]byte{compressed(t, packet, link), hex(everyHeader)} {
			for range 20 {
				checkAnyBytes(t, damage(t, frame), link)
			}
		}
	})
}

func TestDamagedPacketsStillExpand(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		link := drawLink(t)
		whole, _ := drawPacket(t, link)
		for range 20 {
			packet := wire.IPv6(slices.Concat(whole[:wire.IPv6Len], damage(t, whole[wire.IPv6Len:])))
			packet.SetPayloadLen(len(packet.Payload()))
			if sent := compressed(t, packet, link); sent != nil {
				if _, err := expanded(t, sent, link); err != nil {
					t.Fatalf("%x is sent as %x: %v", packet, sent, err)
				}
			}
		}
	})
}

const everyHeader = "f1 8003 aaaaaaaaaaaaaaaa 8100 02 03 a107 00 8005 01 0203 a3 06 40 0a0a 8001 0b0b 9305 00" +
	"64e6 00 6e0abcde 3f 0001 0002 e1 04 05020000 e3 0e 0301ff700000 0300000000000000 ee 7e3c 3e0000000001 f5 1633 01 da7a"

func FuzzExpand(f *testing.F) {
	f.Add(hex(everyHeader))
	f.Add(hex("f1 8305 00 7a33 00 3b00 010400000000"))
	f.Add(hex("41", upward))
	f.Fuzz(func(t *testing.T, frame []byte) { checkAnyBytes(t, frame[:min(len(frame), 4096)], newLink()) })
}
