package tables

import (
	"net/netip"
	"testing"

	"rplfwd/internal/wire"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	rootAddr     = addr("2001:db8:1::1")
	rootInstance = Instance{Root: rootAddr, Address: rootAddr, RPIType: wire.RPISkip}
)

// meshAddr returns an address in rootInstance's prefix.
func meshAddr(iid uint64) netip.Addr {
	return wire.Addr{Hi: wire.AddrFrom(rootAddr).Hi, Lo: iid}.Netip()
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, hostBits) }

func mac(n byte) wire.LinkAddr { return wire.LinkAddrFrom6([6]byte{2, 5: n}) }

// unrelatedHops returns n addresses that share no prefix, for the longest header.
func unrelatedHops(n int, iid uint64) []netip.Addr {
	hops := make([]netip.Addr, n)
	for i := range hops {
		hops[i] = wire.Addr{Hi: uint64(0x30+i) << 56, Lo: iid}.Netip()
	}
	return hops
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newRoot returns tables that hold rootInstance.
func newRoot(t testing.TB, limits Limits) (*Tables, *Writer) {
	t.Helper()
	tables, err := New(limits, 1)
	must(t, err)
	must(t, tables.Writer().SetInstance(rootInstance))
	return tables, tables.Writer()
}

func newPath(t testing.TB, w *Writer, hops ...netip.Addr) PathID {
	t.Helper()
	id, err := w.NewPath(Path{Hops: hops, Link: Link{Addr: mac(1)}})
	must(t, err)
	return id
}

// begin returns a Reader in the middle of a batch.
func begin(tables *Tables) *Reader {
	r := tables.NewReader()
	r.Begin()
	return r
}

// hopsOf returns the source route in a way's header.
func hopsOf(way *Way, own netip.Addr) (hops []netip.Addr) {
	for _, hop := range way.AppendHops(make([]wire.Addr, 0, MaxHops), wire.AddrFrom(own)) {
		hops = append(hops, hop.Netip())
	}
	return hops
}
