package tun_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/tun"
	"rplfwd/internal/wire"
)

var must = labtest.Must

func open(t *testing.T, n *lab.Namespace) (d *tun.Device) {
	must(t, n.Do(func() (err error) { d, err = tun.Open("rpl0"); return err }))
	t.Cleanup(func() { d.Close() })
	return d
}

func TestTrafficFollowsTheConfiguration(t *testing.T) {
	ctx, n := labtest.New(t, "node")
	d := open(t, n[0])
	defer context.AfterFunc(ctx, d.Interrupt)()
	for _, network := range []string{"2001:db8:1::/64", "2001:db8:2::/64"} {
		prefix := netip.MustParsePrefix(network)
		own := prefix.Addr().Next()
		peer := own.Next()
		must(t, d.Configure([]netip.Addr{own}, []netip.Prefix{prefix}))
		must(t, lab.WaitFor(ctx, func() bool {
			_, err := n[0].Ping(ctx, own, 8)
			return err == nil
		}))
		must(t, d.Write(wire.ICMPPacket(peer, own, 64, []byte{wire.ICMPEchoRequest, 0, 0, 0, 1, 2, 3, 4})))
		got, err := d.Read(make([]byte, tun.MTU))
		must(t, err)
		if reply := wire.IPv6(got); reply.Dst().Netip() != peer || reply.Payload()[0] != wire.ICMPEchoReply {
			t.Errorf("Linux sent %x", got)
		}
	}
	for _, old := range []string{"2001:db8:1::1", "2001:db8:1::2"} {
		if _, err := n[0].Ping(ctx, netip.MustParseAddr(old), 8); !strings.Contains(fmt.Sprint(err), "unreachable") {
			t.Errorf("ping %s: %v", old, err)
		}
	}
}

func TestOneOwnerAndNothingLeft(t *testing.T) {
	_, n := labtest.New(t, "node")
	d := open(t, n[0])
	err := n[0].Do(func() error { _, err := tun.Open("rpl0"); return err })
	if !strings.Contains(fmt.Sprint(err), "the name is taken") {
		t.Errorf("second open: %v", err)
	}
	must(t, d.Close())
	if _, err := n[0].Interface("rpl0"); err == nil {
		t.Error("the device is left")
	}
}
