package tun_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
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

func TestPersistentDeviceIsTakenOver(t *testing.T) {
	ctx, n := labtest.New(t, "node")
	ip := func(args ...string) string {
		p, err := n[0].Start(exec.Command(need.Tool(t, "ip"), append([]string{"-6"}, args...)...))
		must(t, err)
		must(t, p.Wait(ctx))
		return p.Output()
	}
	expect := func(when string, want map[string]bool) {
		state := ip("address") + ip("route")
		for text, present := range want {
			if strings.Contains(state, text) != present {
				t.Errorf("%s, %q should be there: %v\n%s", when, text, present, state)
			}
		}
	}
	kept, stale := netip.MustParsePrefix("2001:db8:1::/64"), netip.MustParsePrefix("2001:db8:2::/64")
	d := open(t, n[0])
	must(t, d.Configure([]netip.Addr{kept.Addr().Next(), stale.Addr().Next()}, []netip.Prefix{kept, stale, netip.MustParsePrefix("::/0")}))
	ip("address", "add", "2001:db8:3::1/64", "dev", "rpl0")
	must(t, errors.Join(d.Persist(), d.Close()))
	expect("with no owner", map[string]bool{"1::1/128": true, "2::1/128": true, "2::/64": true, "default": true})

	d = open(t, n[0])
	must(t, d.Configure([]netip.Addr{kept.Addr().Next()}, []netip.Prefix{kept}))
	expect("with the next", map[string]bool{"1::1/128": true, "1::/64": true, "3::1/64": true, "3::/64": true, "db8:2::": false, "default": false})
	remove := func() error { return tun.Remove("rpl0") }
	if n[0].Do(remove) == nil {
		t.Error("an open device was removed")
	}
	must(t, errors.Join(d.Close(), n[0].Do(remove), n[0].Do(remove)))
	expect("at the end", map[string]bool{"db8": false})
}
