package wire

import (
	"bytes"
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"rplfwd/internal/codectest"
)

var hex = codectest.Hex

func addr(s string) Addr { return AddrFrom(netip.MustParseAddr(s)) }

func drawAddr(t *rapid.T) Addr { return ReadAddr(rapid.SliceOfN(rapid.Byte(), 16, 16).Draw(t, "addr")) }

func bytesOf(a Addr) []byte { return a.Netip().AsSlice() }

func TestAddrKinds(t *testing.T) {
	type kinds struct{ unspecified, multicast, linkLocal, linkMulticast, routable bool }
	for s, want := range map[string]kinds{
		"::":               {unspecified: true},
		"::1":              {},
		"::ffff:192.0.2.1": {},
		"2001:db8::1":      {routable: true},
		"fe7f::1":          {routable: true},
		"fe80::1":          {linkLocal: true},
		"febf::1":          {linkLocal: true},
		"fec0::1":          {routable: true},
		"ff02::1a":         {multicast: true, linkMulticast: true},
		"ff32::1":          {multicast: true, linkMulticast: true},
		"ff03::fc":         {multicast: true},
	} {
		a := addr(s)
		if got := (kinds{a.IsUnspecified(), a.IsMulticast(), a.IsLinkLocal(), a.IsLinkMulticast(), a.IsRoutable()}); got != want || a.String() != s {
			t.Errorf("%s is %v, %+v", s, a, got)
		}
	}
}

func TestMask(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := drawAddr(t)
		for n := range 129 {
			if got, want := a.And(Mask(n)).Netip(), netip.PrefixFrom(a.Netip(), n).Masked().Addr(); got != want {
				t.Fatalf("/%d is %v, want %v", n, got, want)
			}
		}
	})
}

// RFC 8138 §4.3.1.
func TestCoalescing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := drawAddr(t), drawAddr(t)
		for kept := range AddrLen + 1 {
			suffix := make([]byte, AddrLen-kept)
			b.PutSuffix(suffix)
			got, want := a.WithSuffix(suffix), append(bytesOf(a)[:kept], bytesOf(b)[kept:]...)
			shared := 0
			for shared < AddrLen && want[shared] == bytesOf(a)[shared] {
				shared++
			}
			if !bytes.Equal(bytesOf(got), want) || a.SharedBytes(got) != shared {
				t.Fatalf("keeping %d: %v, sharing %d; want %x, sharing %d", kept, got, a.SharedBytes(got), want, shared)
			}
		}
	})
}

// The MAC address is the example of RFC 2464 §4; the others follow RFC 6282 §3.2.2.
func TestInterfaceIdentifiers(t *testing.T) {
	for _, c := range []struct{ link, want string }{
		{"34 56 78 9a bc de", "fe80::3656:78ff:fe9a:bcde"},
		{"02 11 22 33 44 55 66 77", "fe80::11:2233:4455:6677"},
		{"ab cd", "fe80::ff:fe00:abcd"},
	} {
		a, ok := LinkAddrFromSlice(hex(c.link))
		if got := LinkLocal(a); !ok || !a.IsValid() || got.String() != c.want || !bytes.Equal(a.Append(nil), hex(c.link)) {
			t.Errorf("%v gives %v, want %s", a, got, c.want)
		}
	}
	mac := ReadMAC(hex("34 56 78 9a bc de"))
	if got := WithIID(netip.MustParsePrefix("2001:db8::1/64"), mac.LinkAddr()); got.String() != "2001:db8::3656:78ff:fe9a:bcde" {
		t.Errorf("SLAAC gives %v", got)
	}
	if got := LinkAddrFrom6([6]byte{0xab, 0xcd}).On802154(); got.String() != "ab:cd" || got.Len() != 2 {
		t.Errorf("a padded short address is %v", got)
	}
	if a, ok := LinkAddrFromSlice(make([]byte, 7)); ok || a.IsValid() {
		t.Error("7 bytes make a link address")
	}
}

// RFC 2464 §7.
func TestMulticastMAC(t *testing.T) {
	group := addr("ff02::1:ff9a:bcde")
	if got := MulticastMAC(group).LinkAddr(); got.String() != "33:33:ff:9a:bc:de" {
		t.Errorf("got %v", got)
	}
	if !MulticastMAC(group).IsGroup() || ReadMAC(hex("fe ff ff ff ff ff")).IsGroup() {
		t.Error("the group bit is misread")
	}
}
