package fastpath_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/rig"
)

// A linuxPeer is a kernel at one station, whose frames the test carries to and from
// the nodes of a rig.
type linuxPeer struct {
	t      *testing.T
	ctx    context.Context
	ns     *lab.Namespace
	wire   *lab.Tap
	socket *net.UDPConn // on port 9
}

const peerDevice = "eth0"

// linuxAt returns a Linux whose default route is by a neighbour.
func linuxAt(t *testing.T, s, neighbor station, sysctls ...string) *linuxPeer {
	ctx, ns := labtest.New(t, "linux", "wire")
	l := &linuxPeer{t: t, ctx: ctx, ns: ns[0]}
	must(t, lab.Veth(lab.End{Namespace: l.ns, Name: peerDevice, MAC: s.MAC}, lab.End{Namespace: ns[1], Name: peerDevice, Silent: true}))
	for _, key := range sysctls {
		must(t, l.ns.Sysctl("net/ipv6/conf/all/"+key, "1"))
		must(t, l.ns.Sysctl("net/ipv6/conf/"+peerDevice+"/"+key, "1"))
	}
	must(t, l.ns.AddAddress(peerDevice, hostPrefix(s)))
	must(t, l.ns.AddNeighbor(peerDevice, linkLocal(neighbor).Addr, neighbor.MAC))
	must(t, l.ns.AddRoute(peerDevice, netip.MustParsePrefix("::/0"), linkLocal(neighbor).Addr))
	var err error
	l.wire, err = ns[1].Tap(peerDevice)
	must(t, err)
	l.socket, err = l.ns.ListenUDP(netip.AddrPortFrom(s.Addr, 9))
	must(t, err)
	context.AfterFunc(ctx, func() { l.socket.Close() })
	return l
}

// sent returns the next unicast frame from Linux.
func (l *linuxPeer) sent() []byte {
	for {
		frame, err := l.wire.Receive(l.ctx)
		must(l.t, err)
		if frame.Data[0]&1 == 0 {
			return frame.Data
		}
	}
}

// takes gives Linux a frame, and wants its datagram to reach the socket.
func (l *linuxPeer) takes(frame []byte, from station) {
	l.t.Helper()
	must(l.t, l.wire.Send(frame))
	b := make([]byte, 100)
	n, sender, err := l.socket.ReadFromUDPAddrPort(b)
	if err != nil || sender.Addr() != from.Addr || !bytes.Equal(b[:n], filler(dataLen)) {
		l.t.Fatalf("%x gave Linux %x from %v, %v", frame, b[:n], sender, err)
	}
}

// lastFrame is the one in which a datagram reaches its destination.
func lastFrame(mesh *rig.Mesh, src, dst station) []byte {
	steps := mesh.Send(src, datagram(src, dst, 64))
	return steps[len(steps)-1].In
}

// TestLinuxAsUnawareLeaf has a Linux with no settings talk to every kind of peer.
func TestLinuxAsUnawareLeaf(t *testing.T) {
	linux := linuxAt(t, G, E)
	for _, c := range []rig.Config{nonStoring, storing, compressing, storingCompressing, {RPIType: 0x63}, {RPIType: 0x63, Compress: true}} {
		mesh := rig.Figure3.NewMesh(t, c, rig.XDP)
		for _, peer := range []station{X, A, E, F, J} {
			linux.takes(lastFrame(mesh, peer, G), peer)
			_, err := linux.socket.WriteToUDPAddrPort([]byte("answer"), netip.AddrPortFrom(peer.Addr, 40000))
			must(t, err)
			if answer := linux.sent()[14:]; !delivers(mesh.Send(G, answer), peer, answer) {
				t.Errorf("%+v: the answer did not reach %v", c, peer)
			}
		}
	}
}

// TestLinuxOutside is Tables 10 and 24: Linux skips RPI 0x23, and must be spared 0x63.
func TestLinuxOutside(t *testing.T) {
	linux := linuxAt(t, X, uplink)
	for _, c := range []rig.Config{nonStoring, compressing, {RPIType: 0x63}} {
		linux.takes(lastFrame(rig.Figure3.NewMesh(t, c, rig.XDP), F, X), F)
	}
}

// TestLinuxTakesConsumedRH3 is Tables 8 and 22, and Table 26 with Linux as the
// tunnel's end.
func TestLinuxTakesConsumedRH3(t *testing.T) {
	leaf := linuxAt(t, G, E, "rpl_seg_enabled")
	for _, c := range []rig.Config{nonStoringInline, storingInline} {
		leaf.takes(lastFrame(rig.Figure3.NewMesh(t, c, rig.XDP), A, G), A)
	}
	linuxAt(t, F, D, "rpl_seg_enabled").takes(lastFrame(rig.Figure3.NewMesh(t, nonStoring, rig.XDP), X, F), X)
}

// TestLinuxAsRouter has Linux stand in for B on the root's source route. It corrupts a
// packet that has a Hop-by-Hop header too, so the RPI is taken out for it.
func TestLinuxAsRouter(t *testing.T) {
	linux, mesh := linuxAt(t, B, D, "rpl_seg_enabled", "forwarding"), rig.Figure3.NewMesh(t, nonStoring, rig.XDP)
	frame := mesh.Send(X, datagram(X, F, 64))[1].Frames[0].Data
	frame = patched(slices.Delete(slices.Clone(frame), 54, 62), 14+5, frame[14+5]-8, frame[54])

	must(t, linux.wire.Send(frame))
	theirs, ours := linux.sent(), mesh.Carry(frame).Frames[0].Data
	if got, want := dissect(ours).Headers[0], dissect(theirs).Headers[0]; got.Dst != want.Dst || got.HopLimit != want.HopLimit || !slices.Equal(got.Ahead, want.Ahead) {
		t.Errorf("B sent %+v, and Linux %+v", got, want)
	}
	atF := mesh.Carry(mesh.Carry(theirs).Frames[0].Data)
	testCase{reason: atF.Reason, delivered: datagram(X, F, 61)}.check(t, atF.Outcome)
}

// TestLinuxFindsTheSocketOfAnError has the root's Linux probe a deep node, as
// traceroute does. B's answer quotes a packet whose destination is D.
func TestLinuxFindsTheSocketOfAnError(t *testing.T) {
	linux := linuxAt(t, A, B)
	var probe *net.UDPConn
	must(t, linux.ns.Do(func() (err error) {
		probe, err = net.DialUDP("udp6", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(F.Addr, 9)))
		return err
	}))
	context.AfterFunc(linux.ctx, func() { probe.Close() })
	raw, err := probe.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) {
		err = errors.Join(unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 1), unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1))
	}))
	must(t, err)
	_, err = probe.Write(filler(dataLen))
	must(t, err)

	steps := rig.Figure3.NewMesh(t, nonStoring, rig.XDP).Send(A, linux.sent()[14:])
	must(t, linux.wire.Send(plain(B, A, steps[len(steps)-1].Delivered[0])))
	must(t, lab.WaitFor(linux.ctx, func() bool {
		var errno int
		must(t, raw.Control(func(fd uintptr) { errno, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR) }))
		return unix.Errno(errno) == unix.EHOSTUNREACH
	}))
}
