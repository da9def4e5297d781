package tables_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net/netip"

	"rplfwd/tables"
)

// A root reaches two leaves through one router, so they share one ready-made
// header. When the router moves, one change redirects both.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	root := netip.MustParseAddr("2001:db8::1")
	parent, router := netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("2001:db8::b")
	leaves := []netip.Addr{netip.MustParseAddr("2001:db8::101"), netip.MustParseAddr("2001:db8::102")}
	link := func(n byte) tables.Link { return tables.Link{Addr: tables.LinkAddrFrom([]byte{2, 5: n})} }

	t, err := tables.New(tables.Limits{Routes: 100, Paths: 10, Neighbors: 10}, rand.Uint64())
	check(err)
	w, r := t.Writer(), t.NewReader()
	check(w.SetInstance(tables.Instance{Root: root, Address: root, Compress: true, RPIType: 0x23}))
	path, err := w.NewPath(tables.Path{Hops: []netip.Addr{parent, router}, Link: link(0xa)})
	check(err)
	for _, leaf := range leaves {
		check(w.SetRoute(0, netip.PrefixFrom(leaf, 128), tables.Route{Path: path}))
	}

	lookUp := func() {
		r.Begin()
		defer r.End()
		for _, leaf := range leaves {
			fmt.Printf("%v: % x\n", leaf, r.Down(r.Default, tables.AddrFrom(leaf)).Header())
		}
	}
	lookUp()
	check(w.SetPath(path, tables.Path{Hops: []netip.Addr{router}, Link: link(0xb)}))
	lookUp()

	// The old header's memory is reused once no reader can hold it.
	epoch, _ := w.Seal()
	t.WaitForReaders()
	w.Reclaim(epoch)

	// Output:
	// 2001:db8::101: f1 81 00 0a 0b 93 05 00 a1 06 40
	// 2001:db8::102: f1 81 00 0a 0b 93 05 00 a1 06 40
	// 2001:db8::101: f1 80 00 0b 93 05 00 a1 06 40
	// 2001:db8::102: f1 80 00 0b 93 05 00 a1 06 40
}
