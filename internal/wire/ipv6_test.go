package wire

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

const srcHex, dstHex = "20010db8000000000000000000000001", "20010db8000000000000000000000002"

// RFC 8200 §3.
func TestIPv6Header(t *testing.T) {
	want := Header{Src: addr("2001:db8::1"), Dst: addr("2001:db8::2"), FlowLabel: 0xcdef1, TrafficClass: 0xab, NextHeader: 17, HopLimit: 9}
	frame := hex("6 ab cdef1 0002 11 09", srcHex, dstHex, "beef 0000")
	packet, ok := ParseIPv6(frame)
	if !ok || !bytes.Equal(packet.Payload(), hex("beef")) {
		t.Fatalf("parsed %x, %v", packet, ok)
	}
	var got Header
	packet.Read(&got)
	written := make([]byte, IPv6Len)
	if want.Put(written, 2); got != want || !bytes.HasPrefix(frame, written) {
		t.Errorf("read %+v, wrote %x", got, written)
	}
	for n := range len(packet) {
		if _, ok := ParseIPv6(frame[:n:n]); ok {
			t.Errorf("%d bytes parse", n)
		}
	}
	if _, ok := ParseIPv6(append([]byte{0x4a}, frame[1:]...)); ok {
		t.Error("version 4 parses")
	}

	packet.SetECN(ECT1)
	packet.SetFlowLabel(0x12345)
	packet.SetPayloadLen(0x102)
	packet.SetNextHeader(58)
	packet.SetHopLimit(8)
	packet.SetDst(want.Src)
	if !bytes.Equal(packet, hex("6 a9 12345 0102 3a 08", srcHex, srcHex, "beef")) {
		t.Errorf("edited to %x", packet)
	}
}

// RFC 6040 Figure 4.
func TestDecapsulateECN(t *testing.T) {
	const drop = 0xff
	order := [4]uint8{NotECT, ECT0, ECT1, CE}
	for i, row := range [4][4]uint8{
		{NotECT, NotECT, NotECT, drop},
		{ECT0, ECT0, ECT1, CE},
		{ECT1, ECT1, ECT1, CE},
		{CE, CE, CE, CE},
	} {
		for o, want := range row {
			if got, ok := DecapsulateECN(order[o], order[i]); ok != (want != drop) || ok && got != want {
				t.Errorf("outer %02b, inner %02b: %02b, %v", order[o], order[i], got, ok)
			}
		}
	}
}

// The sum is done again as RFC 8200 §8.1 and RFC 1071 word it.
func TestChecksum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		src, dst, proto := drawAddr(t), drawAddr(t), rapid.Byte().Draw(t, "proto")
		msg := append(bytes.Repeat([]byte{0xff}, rapid.IntRange(0, 1500).Draw(t, "carries")), rapid.SliceOf(rapid.Byte()).Draw(t, "msg")...)
		all := slices.Concat(bytesOf(src), bytesOf(dst), []byte{0, 0, byte(len(msg) >> 8), byte(len(msg)), 0, 0, 0, proto}, msg, []byte{0})
		sum := 0
		for i := 0; i+1 < len(all); i += 2 {
			if sum += int(all[i])<<8 | int(all[i+1]); sum > 0xffff {
				sum -= 0xffff
			}
		}
		if got := Checksum(src, dst, proto, msg); got != ^uint16(sum) {
			t.Fatalf("got %#x, want %#x", got, ^uint16(sum))
		}
	})
}

func TestICMPPacket(t *testing.T) {
	// 2·(2001 + 0db8) + 1 + 2 + 4 + 3a + 8000 = dbb3, whose complement is 244c.
	got := ICMPPacket(addr("2001:db8::1").Netip(), addr("2001:db8::2").Netip(), 255, hex("8000 1234"))
	if want := hex("60000000 0004 3a ff", srcHex, dstHex, "8000 244c"); !bytes.Equal(got, want) {
		t.Errorf("got %x\nwant %x", got, want)
	}
}

// RFC 8200 §4 and RFC 4302 §2.2.
func TestExtensionSizes(t *testing.T) {
	b := append(hex("3a 02"), make([]byte, 40)...)
	sizes := map[uint8]int{ProtoHopByHop: 24, ProtoRouting: 24, ProtoDestination: 24, ProtoFragment: 8, ProtoAuth: 16}
	for proto := range 256 {
		size, want := sizes[uint8(proto)]
		if IsExtension(uint8(proto)) != want || want && (len(Extension(uint8(proto), b)) != size || Extension(uint8(proto), b[:size-1]) != nil) {
			t.Errorf("header %d is misread", proto)
		}
	}
}

// RFC 8200 §4.5.
func TestFragmentHeader(t *testing.T) {
	f := Fragment(bytes.Repeat([]byte{0xff}, FragmentLen))
	if f.Set(17, 1232, true, 0x01020304); !bytes.Equal(f, hex("11 00 04d1 01020304")) {
		t.Errorf("wrote %x", f)
	}
	if f = hex("11 ff 04d6 01020304"); f.Offset() != 1232 || f.More() || f.ID() != 0x01020304 {
		t.Error("reserved bits are not ignored")
	}
}

func TestBufferEdits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		packet, with := rapid.SliceOf(rapid.Byte()).Draw(t, "packet"), rapid.SliceOf(rapid.Byte()).Draw(t, "with")
		room, at := rapid.IntRange(0, 8).Draw(t, "room"), rapid.IntRange(0, len(packet)).Draw(t, "at")
		n := rapid.IntRange(0, len(packet)-at).Draw(t, "n")
		b := Buffer{append(make([]byte, room), packet...), room, room + len(packet)}
		fits := len(with)-n <= room
		if fits {
			packet, room = slices.Concat(packet[:at], with, packet[at+n:]), room+n-len(with)
		}
		if b.Splice(at, n, with) != fits || !bytes.Equal(b.Bytes(), packet) {
			t.Fatalf("got %x, want %x", b.Bytes(), packet)
		}
		if b.Push(room+1) != nil || len(b.Push(room)) != room || b.Len() != room+len(packet) {
			t.Fatal("Push miscounts the room")
		}
	})
}
