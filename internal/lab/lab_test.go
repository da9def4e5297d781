package lab_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/lab"
	"rplfwd/internal/need"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newLab(t *testing.T, namespaces int) (context.Context, *lab.Lab, []*lab.Namespace) {
	t.Helper()
	need.Root(t)
	l := new(lab.Lab)
	t.Cleanup(func() { must(t, l.Close()) })
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(cancel)
	var all []*lab.Namespace
	for i := range namespaces {
		n, err := l.Namespace(fmt.Sprint("n", i))
		must(t, err)
		all = append(all, n)
	}
	return ctx, l, all
}

func TestSocketsWorkAcrossARouter(t *testing.T) {
	ctx, _, n := newLab(t, 3)
	router := n[2]
	must(t, router.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	for i, host := range n[:2] {
		port := fmt.Sprint("to", i)
		gateway := netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::1/64", i))
		must(t, lab.Veth(lab.End{Namespace: host, Name: "eth0"}, lab.End{Namespace: router, Name: port}))
		must(t, router.AddAddress(port, gateway))
		must(t, host.AddAddress("eth0", netip.PrefixFrom(gateway.Addr().Next(), 64)))
		must(t, host.AddRoute("eth0", netip.MustParsePrefix("::/0"), gateway.Addr()))
	}
	server := netip.MustParseAddrPort("[2001:db8:1::2]:7")
	_, err := n[0].Ping(ctx, server.Addr(), 3000)
	must(t, err)

	listener, err := n[1].ListenTCP(server)
	must(t, err)
	client, err := n[0].DialTCP(ctx, server)
	must(t, err)
	_, err = client.Write([]byte("hello"))
	must(t, errors.Join(err, client.Close()))
	accepted, err := listener.Accept()
	must(t, err)
	defer accepted.Close()
	if got, err := io.ReadAll(accepted); string(got) != "hello" {
		t.Errorf("read %q, %v", got, err)
	}

	must(t, n[1].DeleteAddress("eth0", netip.PrefixFrom(server.Addr(), 64)))
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if _, err := n[0].Ping(brief, server.Addr(), 8); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("ping to a deleted address: %v", err)
	}
}

func TestVethHasWhatWasAskedFor(t *testing.T) {
	_, _, n := newLab(t, 2)
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 9}
	must(t, lab.Veth(lab.End{Namespace: n[0], Name: "a"}, lab.End{Namespace: n[1], Name: "b", MAC: mac, MTU: 1400}))
	b, err := n[1].Interface("b")
	must(t, err)
	if !bytes.Equal(b.HardwareAddr, mac) || b.MTU != 1400 || b.Flags&net.FlagRunning == 0 {
		t.Errorf("the far end is %+v", b)
	}
	if _, err := n[0].Interface("b"); err == nil {
		t.Error("the far end is in the near namespace")
	}
}

func TestBridgeFloodsAndTapsDrain(t *testing.T) {
	ctx, _, n := newLab(t, 4)
	var ends []lab.End
	for _, host := range n[:3] {
		ends = append(ends, lab.End{Namespace: host, Name: "eth0", Silent: true})
	}
	must(t, n[3].Bridge("br", ends...))
	var taps []*lab.Tap
	for _, host := range n[:3] {
		tap, err := host.Tap("eth0")
		must(t, err)
		taps = append(taps, tap)
	}
	watcher, err := n[0].Tap("eth0")
	must(t, err)
	frame := []byte("\x33\x33\x00\x00\x00\x1a\x02\x00\x00\x00\x00\x01\x86\xddnot an IPv6 packet")
	must(t, taps[0].Send(frame))
	for _, tap := range taps[1:] {
		got, err := tap.Receive(ctx)
		must(t, err)
		if !bytes.Equal(got.Data, frame) || got.Outgoing || time.Since(got.Time).Abs() > time.Minute {
			t.Errorf("received %+v", got)
		}
	}
	ended, cancel := context.WithCancel(ctx)
	cancel()
	if got, err := watcher.Receive(ended); err != nil || !got.Outgoing {
		t.Errorf("the queued frame is %+v, %v", got, err)
	}
	if got, err := watcher.Receive(ended); !errors.Is(err, context.Canceled) {
		t.Errorf("a drained tap gave %+v, %v", got, err)
	}
	if dropped, err := watcher.Dropped(); dropped != 0 || err != nil {
		t.Errorf("dropped %d, %v", dropped, err)
	}
}

func TestProcessRunsInsideAndDiesWithTheLab(t *testing.T) {
	ctx, l, n := newLab(t, 2)
	must(t, lab.Veth(lab.End{Namespace: n[0], Name: "inside0"}, lab.End{Namespace: n[1], Name: "eth0"}))
	p, err := n[0].Start(exec.Command("sh", "-c", "cat /proc/net/dev; exec sleep 60"))
	must(t, err)
	must(t, lab.WaitFor(ctx, func() bool { return strings.Contains(p.Output(), "inside0") }))
	must(t, l.Close())
	select {
	case <-p.Done():
	default:
		t.Error("the process outlived the lab")
	}
	if _, err := l.Namespace("late"); err == nil {
		t.Error("a closed lab made a namespace")
	}
}

func TestPublishedNameLastsAsLongAsTheLab(t *testing.T) {
	_, l, n := newLab(t, 2)
	ip := need.Tool(t, "ip")
	name := fmt.Sprint("rplfwd-test-", os.Getpid())
	must(t, lab.Veth(lab.End{Namespace: n[0], Name: "inside0"}, lab.End{Namespace: n[1], Name: "eth0"}))
	must(t, n[0].Publish(name))
	if out, err := exec.Command(ip, "netns", "exec", name, ip, "link", "show", "inside0").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
	if err := n[1].Publish(name); !errors.Is(err, fs.ErrExist) {
		t.Errorf("publishing a name twice: %v", err)
	}
	must(t, l.Close())
	if _, err := os.Stat("/run/netns/" + name); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the name is left: %v", err)
	}
}

func TestSysctlStaysUnderNet(t *testing.T) {
	_, _, n := newLab(t, 1)
	for _, key := range []string{"no-such-key", "net/../no-such-key"} {
		if err := n[0].Sysctl(key, "1"); !strings.Contains(fmt.Sprint(err), "not under net/") {
			t.Errorf("%s: %v", key, err)
		}
	}
}
