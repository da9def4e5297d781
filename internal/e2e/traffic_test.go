package e2e

import (
	"bytes"
	"context"
	"net/netip"
	"time"

	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
)

func (m *mesh) flow(from, to *node) *testbed.Flow {
	m.t.Helper()
	f, err := testbed.NewFlow(from, to)
	must(m.t, err)
	return f
}

// reach pings until there is an answer, as while the mesh is still changing.
func (m *mesh) reach(from *node, to netip.Addr) {
	m.t.Helper()
	m.reachWith(from, to, 8)
}

func (m *mesh) reachWith(from *node, to netip.Addr, size int) {
	m.t.Helper()
	for {
		brief, cancel := context.WithTimeout(m.ctx, 200*time.Millisecond)
		_, err := from.Ping(brief, to, size)
		if err != nil {
			<-brief.Done()
		}
		cancel()
		if err == nil {
			return
		}
		if m.ctx.Err() != nil {
			m.t.Fatal(err)
		}
	}
}

// withoutLoss keeps datagrams going both ways during f. All must arrive.
func (m *mesh) withoutLoss(flow *testbed.Flow, f func()) {
	m.t.Helper()
	during, stop := context.WithCancel(m.ctx)
	result := make(chan error, 1)
	go func() {
		var err error
		for way := flow; err == nil && during.Err() == nil; way = way.Reverse() {
			err = way.Stream(m.ctx, 20, 100)
		}
		result <- err
	}()
	defer stop()
	f()
	stop()
	must(m.t, <-result)
}

// counted returns by how much the counters of some nodes grow during f.
func (m *mesh) counted(f func(), nodes ...*node) []testbed.Counts {
	m.t.Helper()
	read := func() (all []testbed.Counts) {
		for _, n := range nodes {
			counts, err := n.Counts(m.ctx)
			must(m.t, err)
			all = append(all, counts)
		}
		return all
	}
	before := read()
	f()
	grown := read()
	for i, counts := range grown {
		for name := range counts {
			if counts[name] -= before[i][name]; counts[name] == 0 {
				delete(counts, name)
			}
		}
	}
	return grown
}

// forwardedBy checks that a steady flow is forwarded by one engine and not once
// by the other, as often at each node as transit names it.
func (m *mesh) forwardedBy(engine string, flow *testbed.Flow, transit ...*node) {
	m.t.Helper()
	const packets = 20
	visits := map[*node]uint64{}
	for _, n := range transit {
		visits[n]++
	}
	// Signalling can add to a count, and an engine counts a frame after it has
	// sent it. So one round with exact counts is proof, and a wrong one is not.
	for {
		grown := m.counted(func() { must(m.t, flow.Stream(m.ctx, packets, 100)) }, transit...)
		exact := true
		for i, n := range transit {
			want, handedOver := visits[n]*packets, uint64(0)
			if engine == testbed.ForwardedByGo {
				handedOver = want
			}
			exact = exact && grown[i][engine] == want && grown[i]["xdp/handed_over"] == handedOver
		}
		if exact {
			return
		}
		if deadline, _ := m.ctx.Deadline(); time.Until(deadline) < patience/10 {
			m.t.Fatalf("each visit should count %d as %s, and the nodes counted %v", packets, engine, grown)
		}
	}
}

func (m *mesh) tap(link *testbed.Link) *lab.Tap {
	m.t.Helper()
	tap, err := link.Tap(0)
	must(m.t, err)
	return tap
}

// captured takes the frames that taps have queued.
func captured(taps ...*lab.Tap) (frames [][]byte) {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	for _, tap := range taps {
		for frame, err := tap.Receive(ended); err == nil; frame, err = tap.Receive(ended) {
			frames = append(frames, frame.Data)
		}
	}
	return frames
}

// carriers sends one datagram, and returns the frames in which taps saw it.
func (m *mesh) carriers(flow *testbed.Flow, taps ...*lab.Tap) (frames [][]byte) {
	m.t.Helper()
	captured(taps...) // to make room
	payload := testbed.Random(64)
	must(m.t, flow.Send(m.ctx, payload))
	for _, frame := range captured(taps...) {
		if bytes.HasSuffix(frame, payload) {
			frames = append(frames, frame)
		}
	}
	if len(frames) == 0 {
		m.t.Fatal("the datagram crossed no tapped link")
	}
	return frames
}

// nextICMP returns the next message of a type that crosses a tap in plain IPv6.
func (m *mesh) nextICMP(tap *lab.Tap, icmpType uint8) []byte {
	m.t.Helper()
	for {
		frame, err := tap.Receive(m.ctx)
		must(m.t, err)
		p, ok := wire.ParseIPv6(frame.Data[wire.EthernetLen:])
		if ok && p.NextHeader() == wire.ProtoICMP && p.Payload()[0] == icmpType {
			return p.Payload()
		}
	}
}

// What follows the link addresses of a frame.
var (
	plainIPv6 = []byte{0x86, 0xdd}
	loWPAN    = []byte{0xa0, 0xed}
	loRH      = []byte{0xa0, 0xed, 0xf1} // Page 1, which a 6LoRH needs (RFC 8138 §3.1)
)

func framedAs(frame, start []byte) bool { return bytes.HasPrefix(frame[2*wire.MACLen:], start) }
