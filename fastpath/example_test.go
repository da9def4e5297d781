package fastpath_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net/netip"
	"slices"

	"rplfwd/fastpath"
	"rplfwd/tables"
)

// A printer is a Sink that shows how each frame to be sent begins.
type printer struct{}

func (printer) Transmit(port int, frame []byte) { fmt.Printf("port %d: % x\n", port, frame[12:24]) }
func (printer) Deliver([]byte)                  {}
func (printer) Relay([]byte)                    {}
func (printer) Notify(fastpath.Event)           {}

// A root tunnels a packet from outside to the router of a leaf, with the headers of RFC 8138.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	const mesh, uplink = 1, 2 // interface indexes
	mac := func(n byte) tables.LinkAddr { return tables.LinkAddrFrom([]byte{2, 5: n}) }
	root, router := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::a")
	leaf, outside := netip.MustParseAddr("2001:db8::101"), netip.MustParseAddr("2001:db8:ffff::9")

	t, err := tables.New(tables.Limits{Routes: 100, Paths: 10, Neighbors: 10}, rand.Uint64())
	check(err)
	w := t.Writer()
	w.SetOptions(tables.Options{Role: tables.RoleRoot})
	check(w.SetPorts([]tables.Port{
		{Ifindex: mesh, Addr: mac(1), MTU: 1500},
		{Ifindex: uplink, Addr: mac(2), MTU: 1500, Uplink: true},
	}))
	check(w.SetInstance(tables.Instance{Root: root, Address: root, Compress: true, RPIType: 0x23}))
	path, err := w.NewPath(tables.Path{Hops: []netip.Addr{router}, Link: tables.Link{Addr: mac(0xa)}})
	check(err)
	check(w.SetRoute(0, netip.PrefixFrom(leaf, 128), tables.Route{Path: path}))

	frameFrom := func(src netip.Addr) []byte {
		ethernet := append(mac(9).Append(mac(2).Append(nil)), 0x86, 0xdd)
		noPayload := []byte{0x60, 0, 0, 0, 0, 0, 59, 65}
		return slices.Concat(ethernet, noPayload, src.AsSlice(), leaf.AsSlice())
	}
	f := fastpath.NewForwarder(t, printer{})
	fmt.Println(f.Input(uplink, frameFrom(outside)).Reason)
	fmt.Println(f.Input(uplink, frameFrom(router)).Reason)

	// After the EtherType and the Page 1 dispatch come the route, the RPI and the tunnel.

	// Output:
	// port 0: a0 ed f1 80 00 0a 93 05 00 a1 06 40
	// forwarded
	// spoofed_source
}
