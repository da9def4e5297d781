package netdev_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/netdev"
	"rplfwd/internal/wire"
)

var must = labtest.Must

// A pair is a monitored device and the far end of its veth.
type pair struct {
	ctx       context.Context
	near, far *lab.Namespace
	monitor   *netdev.Monitor
	device    netdev.Device
}

func newPair(t *testing.T, far lab.End) *pair {
	ctx, n := labtest.New(t, "near", "far")
	p := &pair{ctx: ctx, near: n[0], far: n[1]}
	far.Namespace, far.Name = p.far, "eth0"
	must(t, lab.Veth(lab.End{Namespace: p.near, Name: "eth0", MAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, MTU: 1400}, far))
	must(t, p.near.Do(func() (err error) {
		if p.monitor, err = netdev.Open(); err == nil {
			t.Cleanup(p.monitor.Close)
			p.device, err = p.monitor.Find("eth0")
		}
		return err
	}))
	return p
}

// await looks at the device only when the monitor signals.
func (p *pair) await(t *testing.T, what string, cond func() bool) {
	t.Helper()
	for {
		select {
		case <-p.monitor.Changed():
		case <-p.ctx.Done():
			t.Fatalf("never %s: %+v", what, p.device)
		}
		var err error
		p.device, err = p.monitor.Refresh(p.device)
		must(t, err)
		if cond() {
			return
		}
	}
}

func TestFind(t *testing.T) {
	p := newPair(t, lab.End{Queues: 4})
	if d := p.device; d.MAC.String() != "02:00:00:00:00:01" || d.MTU != 1400 || !d.Up || !d.Veth || !d.SendsXDP {
		t.Errorf("found %+v", d)
	}
	must(t, p.near.Do(func() error {
		hardware, err := p.device.Hardware()
		if hardware != (netdev.Hardware{Queues: 4}) {
			t.Errorf("hardware is %+v", hardware)
		}
		return err
	}))
	for name, want := range map[string]string{"eth9": "no such interface", "lo": "not an Ethernet interface"} {
		if _, err := p.monitor.Find(name); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestFollowsWhetherThePeerTakesXDP(t *testing.T) {
	p := newPair(t, lab.End{DefaultOffloads: true})
	if p.device.SendsXDP {
		t.Error("a peer without GRO is said to take XDP frames")
	}
	for _, gro := range []bool{true, false} {
		must(t, p.far.Do(func() error {
			tool, err := ethtool.NewEthtool()
			must(t, err)
			defer tool.Close()
			return tool.Change("eth0", map[string]bool{"rx-gro": gro})
		}))
		p.await(t, "followed GRO", func() bool { return p.device.SendsXDP == gro })
	}
}

func TestFollowsCarrierAndRemoval(t *testing.T) {
	p := newPair(t, lab.End{})
	for _, up := range []bool{false, true} {
		must(t, p.far.SetLink("eth0", up))
		p.await(t, "followed the carrier", func() bool { return p.device.Up == up })
	}
	must(t, p.far.Do(func() error { return netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "eth0"}}) }))
	if _, err := p.monitor.Refresh(p.device); !errors.Is(err, netdev.ErrAbsent) {
		t.Errorf("a device that has gone is read with %v", err)
	}
}

// advertisement returns an RA with a lifetime and the on-link prefix 2001:db8:1::/64
// for SLAAC (RFC 4861 §4.2, §4.6.2).
func advertisement() []byte {
	ra := []byte{134, 0, 0, 0, 64, 0, 7, 8, 0, 0, 0, 0, 0, 0, 0, 0, 3, 4, 64, 0xc0, 0, 0, 7, 8, 0, 0, 7, 8, 0, 0, 0, 0}
	ra = append(ra, netip.MustParseAddr("2001:db8:1::").AsSlice()...)
	return toAllNodes(ra)
}

func toAllNodes(icmp []byte) []byte {
	packet := wire.ICMPPacket(netip.MustParseAddr("fe80::9"), netip.IPv6LinkLocalAllNodes(), 255, icmp)
	return append([]byte{0x33, 0x33, 0, 0, 0, 1, 2, 0, 0, 0, 0, 9, 0x86, 0xdd}, packet...)
}

func TestStopAutoconfigurationKeepsWhatTheOperatorSet(t *testing.T) {
	p := newPair(t, lab.End{Silent: true})
	static, slaac := netip.MustParseAddr("2001:db8:2::1"), netip.MustParseAddr("2001:db8:1::ff:fe00:1")
	has := func(addr netip.Addr) bool {
		all, err := p.monitor.Addresses(p.device)
		must(t, err)
		return slices.Contains(all, addr)
	}
	must(t, p.near.AddAddress("eth0", netip.PrefixFrom(static, 64)))
	tap, err := p.far.Tap("eth0")
	must(t, err)
	must(t, tap.Send(advertisement()))
	p.await(t, "autoconfigured", func() bool { return has(slaac) })

	must(t, p.near.Do(func() error {
		acceptsRA := func() bool {
			value, err := os.ReadFile("/proc/sys/net/ipv6/conf/eth0/accept_ra")
			must(t, err)
			return value[0] != '0'
		}
		restore, err := p.monitor.StopAutoconfiguration(p.device)
		must(t, err)
		if has(slaac) || !has(static) || acceptsRA() {
			t.Errorf("SLAAC address %v, static address %v, accept_ra %v", has(slaac), has(static), acceptsRA())
		}
		if routes, err := netlink.RouteGet(net.ParseIP("2001:db8:9::1")); err == nil {
			t.Errorf("the default route is left: %v", routes)
		}
		if routes, err := netlink.RouteGet(net.ParseIP("2001:db8:1::7")); err == nil {
			t.Errorf("the advertised prefix is still on-link: %v", routes)
		}
		if _, err := netlink.RouteGet(net.ParseIP("2001:db8:2::7")); err != nil {
			t.Errorf("the static address's prefix: %v", err)
		}
		must(t, restore())
		if !acceptsRA() {
			t.Error("accept_ra was not restored")
		}
		return nil
	}))
}

func TestNDSocketHearsOnlyND(t *testing.T) {
	p := newPair(t, lab.End{Silent: true})
	var socket *netdev.PacketSocket
	must(t, p.near.Do(func() (err error) { socket, err = netdev.OpenND(p.device); return err }))
	defer socket.Close()
	defer context.AfterFunc(p.ctx, socket.Interrupt)()
	tap, err := p.far.Tap("eth0")
	must(t, err)
	tagged := slices.Insert(toAllNodes([]byte{134, 0, 0, 0}), 12, 0x81, 0, 0, 5)
	for _, frame := range [][]byte{toAllNodes([]byte{128, 0, 0, 0, 0, 0, 0, 0}), tagged, advertisement()} {
		must(t, tap.Send(frame))
	}
	got, err := socket.Receive(make([]byte, 1500))
	must(t, err)
	if !bytes.Equal(got, advertisement()) {
		t.Errorf("received %x", got)
	}
	must(t, socket.Send(tagged[:len(tagged)-1]))
	for {
		frame, err := tap.Receive(p.ctx)
		must(t, err)
		if bytes.HasSuffix(frame.Data, tagged[16:len(tagged)-1]) {
			return
		}
	}
}

func TestRelayResolvesAndKeepsThePacket(t *testing.T) {
	p := newPair(t, lab.End{})
	dst := netip.MustParseAddr("2001:db8::2")
	must(t, p.near.AddAddress("eth0", netip.MustParsePrefix("2001:db8::1/64")))
	must(t, p.far.AddAddress("eth0", netip.PrefixFrom(dst, 64)))
	tap, err := p.far.Tap("eth0")
	must(t, err)
	var relay *netdev.Relay
	must(t, p.near.Do(func() (err error) { relay, err = netdev.OpenRelay(); return err }))
	defer relay.Close()
	packet := wire.ICMPPacket(netip.MustParseAddr("2001:db8:1::5"), dst, 17, []byte{129, 0, 0, 0, 1, 2, 3, 4})
	must(t, relay.Send(packet))
	for {
		frame, err := tap.Receive(p.ctx)
		must(t, err)
		if bytes.Equal(frame.Data[wire.EthernetLen:], packet) {
			return
		}
	}
}
