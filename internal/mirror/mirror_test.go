package mirror

import (
	"errors"
	"maps"
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/tun"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

var (
	must   = labtest.Must
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

type routes = map[netip.Prefix]tables.UplinkRoute

func network(text string) *net.IPNet {
	_, n, _ := net.ParseCIDR(text)
	return n
}

func TestFollowsLinux(t *testing.T) {
	ctx, n := labtest.New(t, "root", "outside")
	root, outside := n[0], n[1]
	gateway, gatewayMAC := addr("2001:db8:f::2"), [6]byte{2, 0, 0, 0, 0, 2}
	must(t, lab.Veth(lab.End{Namespace: root, Name: "up"}, lab.End{Namespace: outside, Name: "eth0", MAC: gatewayMAC[:]}))
	must(t, lab.Veth(lab.End{Namespace: root, Name: "other"}, lab.End{Namespace: outside, Name: "eth1"}))
	must(t, root.AddAddress("up", prefix("2001:db8:f::1/64")))
	must(t, outside.AddAddress("eth0", netip.PrefixFrom(gateway, 64)))
	must(t, root.AddRoute("other", prefix("2001:db8:e::/48"), netip.Addr{}))
	up, err := root.Interface("up")
	must(t, err)
	add := func(r netlink.Route) { t.Helper(); must(t, root.Do(func() error { return netlink.RouteAdd(&r) })) }
	add(netlink.Route{Dst: network("::/0"), LinkIndex: up.Index, Gw: net.ParseIP("fe80::7"), Priority: 200})
	add(netlink.Route{Dst: network("2001:db8:b::/48"), Type: unix.RTN_BLACKHOLE})
	add(netlink.Route{Dst: network("2001:db8:c::/48"), LinkIndex: up.Index, Table: 100})

	var source *Source
	must(t, root.Do(func() error {
		device, err := tun.Open("rpl0")
		must(t, err)
		t.Cleanup(func() { device.Close() })
		must(t, device.Configure(nil, []netip.Prefix{prefix("2001:db8:1::/64")}))
		source, err = Open([]tables.Port{{Ifindex: 99}, {Ifindex: up.Index, Uplink: true}}, device.Index())
		return err
	}))
	defer source.Close()
	state, err := source.Read()
	must(t, err)
	await := func(what string, cond func() bool) {
		t.Helper()
		for !cond() {
			if !source.Wait(ctx.Done()) {
				t.Fatalf("never %s: %+v", what, state)
			}
			state, err = source.Read()
			must(t, err)
		}
	}
	want := routes{
		prefix("::/0"):              {Port: 1, Via: addr("fe80::7")},
		prefix("2001:db8:f::/64"):   {Port: 1},
		prefix("2001:db8:f::1/128"): {ToHost: true},
		prefix("2001:db8:e::/48"):   {ToHost: true},
		prefix("2001:db8:b::/48"):   {ToHost: true},
	}
	hasRoutes := func() bool { return maps.Equal(state.Routes, want) }
	await("had the first routes", hasRoutes)

	add(netlink.Route{Dst: network("::/0"), Gw: gateway.AsSlice(), Priority: 100})
	want[prefix("::/0")] = tables.UplinkRoute{Port: 1, Via: gateway}
	await("took the better metric", hasRoutes)

	// The gateway is stale, with a wrong address. With no packet sent, only
	// the mirror's request can make Linux find that out.
	must(t, root.Sysctl("net/ipv6/neigh/up/delay_first_probe_time", "0"))
	must(t, root.Sysctl("net/ipv6/neigh/up/retrans_time_ms", "10"))
	must(t, root.Do(func() error {
		return netlink.NeighSet(&netlink.Neigh{LinkIndex: up.Index, IP: gateway.AsSlice(), State: netlink.NUD_STALE, HardwareAddr: []byte{2, 0, 0, 0, 0, 9}})
	}))
	hop := NextHop{1, gateway}
	await("had the stale gateway", func() bool { return state.Neighbors[hop].IsValid() })
	await("dropped the dead gateway", func() bool { return !state.Neighbors[hop].IsValid() })
	must(t, root.Sysctl("net/ipv6/neigh/up/retrans_time_ms", "1000"))
	_, err = root.Ping(ctx, gateway, 8)
	must(t, err)
	await("had the real gateway", func() bool { return state.Neighbors[hop] == wire.LinkAddrFrom6(gatewayMAC) })

	must(t, root.SetLink("up", false))
	await("lost the uplink", func() bool { return len(state.Routes) == 2 && len(state.Neighbors) == 0 })
}

func TestTaggedUplinkAndMultipath(t *testing.T) {
	vlan := func(index, id int) netlink.Link {
		return &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{Index: index, ParentIndex: 2}, VlanId: id}
	}
	uplinks := findUplinks([]tables.Port{{Ifindex: 2, VLAN: 5}, {Ifindex: 2, VLAN: 6, Uplink: true}}, []netlink.Link{vlan(15, 5), vlan(16, 6)})
	got := translate([]netlink.Route{{Table: unix.RT_TABLE_MAIN, Type: unix.RTN_UNICAST, Dst: network("::/0"), MultiPath: []*netlink.NexthopInfo{
		{LinkIndex: 2, Gw: net.ParseIP("fe80::1")},
		{LinkIndex: 15, Gw: net.ParseIP("fe80::2")},
		{LinkIndex: 16, Gw: net.ParseIP("fe80::3"), Flags: unix.RTNH_F_DEAD},
		{LinkIndex: 16, Gw: net.ParseIP("fe80::4")},
	}}}, uplinks, 9)
	if !maps.Equal(got, routes{prefix("::/0"): {Port: 1, Via: addr("fe80::4")}}) {
		t.Errorf("routes are %v", got)
	}
}

func TestFullTableKeepsTheWidestAndRecovers(t *testing.T) {
	table, err := tables.New(tables.Limits{Neighbors: 2}, 1)
	must(t, err)
	var c Copy
	state := State{Routes: routes{prefix("2001:db8::1/128"): {}, prefix("2001:db8::/64"): {}, prefix("::/0"): {}}}
	if err := c.Update(table.Writer(), state); !errors.Is(err, tables.ErrFull) {
		t.Errorf("three routes in room for two: %v", err)
	}
	delete(state.Routes, prefix("2001:db8::1/128"))
	if !maps.Equal(c.routes, state.Routes) {
		t.Errorf("kept %v", c.routes)
	}
	// What is removed makes room for what is added.
	state = State{Neighbors: map[NextHop]wire.LinkAddr{{0, addr("fe80::1")}: wire.LinkAddrFrom6([6]byte{2})}}
	must(t, c.Update(table.Writer(), state))
	if used := table.Usage().Uplink; used != 1 {
		t.Errorf("%d entries are in use, want 1", used)
	}
}
