package node

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/decode"
	"rplfwd/internal/need"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// A recording is of a line of three nodes of another stack. Each is named by the end of its MAC.
type recording struct {
	file             string
	instance, mop    uint8
	dodagID          string
	root, near, deep int
	routes           []int // that the root is told of
	pings            bool  // between the root and the deep node
}

var recordings = []recording{
	{"cng-lite-mop1", 0, 1, "fd00::ff:fe00:1", 1, 2, 3, []int{2, 3}, true},
	{"cng-classic-mop2", 30, 2, "fd00::ff:fe00:1", 1, 2, 3, []int{2, 3}, true},
	{"cng-classic-mop3", 30, 3, "fd00::ff:fe00:1", 1, 2, 3, []int{2, 3}, true},
	{"riot-mop2", 1, 2, "fd00::1", 0x101, 0x201, 0x301, []int{0x201, 0x301}, true},
	{"riot-6lo-eth", 1, 2, "fd00::1", 0x101, 0x201, 0x301, []int{0x201}, false},
	{"rpld", 1, 2, "fd00::ff:fe00:1", 1, 2, 3, []int{2, 3}, false},
}

var recordedPrefix = netip.MustParsePrefix("fd00::/64")

func recordedMAC(n int) wire.MAC    { return 2<<40 | wire.MAC(n) }
func recordedAddr(n int) netip.Addr { return wire.WithIID(recordedPrefix, recordedMAC(n).LinkAddr()) }

// replay gives m what its neighbours sent, at the recorded times. A recording cannot
// answer m's probes, so the test does.
func (r recording) replay(t *testing.T, m *machine, neighbors ...int) {
	file, err := os.Open(need.Capture(t, "recorded/"+r.file+".pcap"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	reader, err := decode.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	var start time.Time
	for l := m.line; ; {
		captured, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		if start.IsZero() {
			start = captured.Time
		}
		for ; l.now < captured.Time.Sub(start); l.now += 50 * time.Millisecond {
			m.Tick(l.now)
			m.tables.Writer().ReclaimAll()
			for ; len(l.frames) > 0; l.frames = l.frames[1:] {
				m.answerProbe(l.frames[0].data)
			}
		}
		if from := wire.ReadMAC(captured.Data[wire.MACLen:]); slices.ContainsFunc(neighbors, func(n int) bool { return recordedMAC(n) == from }) {
			m.Input(l.now, 1, captured.Data)
		}
	}
}

func (m *machine) answerProbe(frame []byte) {
	ip := wire.IPv6(frame[wire.EthernetLen:])
	if ns, err := nd.ParseNS(ip.Payload()); err == nil && ns.EARO == nil {
		owner := recordedMAC(int(wire.AddrFrom(ns.Target).Lo & 0xffff))
		na := wire.ICMPPacket(ns.Target, ip.Src().Netip(), 255, (&nd.NA{Solicited: true, Target: ns.Target}).Append(nil))
		m.Input(m.line.now, 1, slices.Concat(frame[6:12], binary.BigEndian.AppendUint64(nil, uint64(owner))[2:], frame[12:14], na))
	}
}

// echoesTo counts the Echo Requests and Replies that m sent to a neighbour.
func (m *machine) echoesTo(n int) (count int) {
	for _, frame := range m.sent {
		ip := wire.IPv6(frame[wire.EthernetLen:])
		proto, rest := ip.NextHeader(), ip.Payload()
		for wire.IsExtension(proto) || proto == wire.ProtoIPv6 {
			if proto == wire.ProtoIPv6 {
				proto, rest = wire.IPv6(rest).NextHeader(), wire.IPv6(rest).Payload()
			} else {
				proto, rest = rest[0], rest[len(wire.Extension(proto, rest)):]
			}
		}
		if wire.ReadMAC(frame) == recordedMAC(n) && proto == wire.ProtoICMP && (rest[0] == wire.ICMPEchoRequest || rest[0] == wire.ICMPEchoReply) {
			count++
		}
	}
	return count
}

func TestRootLearnsRecordedMeshes(t *testing.T) {
	for _, r := range recordings {
		t.Run(r.file, func(t *testing.T) {
			id := netip.MustParseAddr(r.dodagID)
			m := (&line{t: t}).add(r.root, slowpath.RoleRoot, tables.RoleRoot, slowpath.Instance{ID: r.instance, Address: id, Prefix: recordedPrefix, MOP: r.mop})
			r.replay(t, m, r.near)
			if r.pings && !slices.ContainsFunc(m.delivered, func(p []byte) bool { return bytes.Equal(p[8:24], recordedAddr(r.deep).AsSlice()) }) {
				t.Error("no packet of the deep node reached Linux")
			}
			for i, n := range r.routes {
				if v := m.FromHost(m.line.now, echo(id, recordedAddr(n), 0, 0)); v.Reason != tables.ReasonForwarded || m.echoesTo(r.near) != i+1 {
					t.Errorf("a packet to %v: %v", recordedAddr(n), v.Reason)
				}
			}
		})
	}
}

func TestRouterJoinsRecordedRoots(t *testing.T) {
	for _, r := range recordings {
		t.Run(r.file, func(t *testing.T) {
			in := slowpath.Instance{ID: r.instance}
			if r.file == "rpld" { // Its DIOs have no prefix.
				in.Address = recordedAddr(r.near)
			}
			m := (&line{t: t}).add(r.near, slowpath.RoleRouter, tables.RoleRouter, in)
			r.replay(t, m, r.root, r.deep)
			if d := m.Engine().DODAGs()[0]; !d.Joined || d.ID.String() != r.dodagID || d.Address != recordedAddr(r.near) || d.ParentLink.Addr != recordedMAC(r.root).LinkAddr() {
				t.Fatalf("the DODAG is %+v", d)
			}
			if up, down := m.echoesTo(r.root), m.echoesTo(r.deep); r.pings && (up < 4 || down < 4) {
				t.Errorf("%d echoes went up, and %d down", up, down)
			}
		})
	}
}
