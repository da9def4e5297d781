package rig

import (
	"bytes"
	"slices"
	"sync"
	"testing"

	"github.com/cilium/ebpf"

	"rplfwd/bpf"
	"rplfwd/tables"
)

// The actions of enum xdp_action.
const (
	xdpDrop = 1 + iota
	xdpPass
	xdpTX
	xdpRedirect
)

// program is loaded once, since the verifier is slow, and lasts as long as the
// process. Each run copies a node's tables into its memory.
var program struct {
	sync.Mutex
	*bpf.Datapath
	counters *tables.Counters
}

var loadProgram = sync.OnceValue(func() (err error) {
	if program.Datapath, err = bpf.Load(Limits); err != nil {
		return err
	}
	program.counters = new(tables.Counters)
	return program.SetHandoverRate(0)
})

// A testRun is what the XDP program did with a frame.
type testRun struct {
	action uint32
	frame  []byte
	port   int // that it was counted on, or -1
	reason tables.Reason
}

func (n *Node) testRun(frame []byte) (testRun, error) {
	if err := loadProgram(); err != nil {
		return testRun{}, err
	}
	program.Lock()
	defer program.Unlock()
	copy(program.Memory(), n.mem)
	const growth = 512
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+growth)}
	action, err := program.Program().Run(&options)
	if err != nil {
		return testRun{}, err
	}
	before := program.counters
	if program.counters, err = program.Counters(); err != nil {
		n.t.Fatal(err)
	}
	run := testRun{action, options.DataOut, -1, tables.ReasonPassed}
	for port := range before {
		for reason := range tables.NumReasons {
			if program.counters[port][reason] != before[port][reason] {
				run.port, run.reason = port, reason
			}
		}
	}
	return run, nil
}

// XDP is the Engine that has the XDP program in front of the Forwarder, through
// BPF_PROG_TEST_RUN. It needs root. Both see every frame, and the test fails unless
// XDP does just what the Forwarder does, or hands the frame over unchanged.
func XDP(t testing.TB, n *Node, port int, frame []byte) (Outcome, bool) {
	t.Helper()
	const ethernetLen = 14
	want := n.Receive(port, frame)
	if len(frame) < ethernetLen {
		return want, false // the kernel refuses to run it
	}
	got, err := n.testRun(frame)
	if err != nil {
		t.Fatalf("running XDP: %v", err)
	}
	if got.reason == tables.ReasonHandedOver {
		if !bytes.Equal(got.frame, frame) {
			t.Errorf("XDP got %x\nand handed over %x", frame, got.frame)
		}
		return want, false
	}

	// With no device of its own, a frame's way out shows only in the action.
	action, out := uint32(xdpDrop), got.frame
	switch {
	case want.Reason == tables.ReasonPassed:
		action, out = xdpPass, frame
	case want.Reason != tables.ReasonForwarded:
	case n.Ports[want.Frames[0].Port].Ifindex == n.Ports[port].Ifindex:
		action, out = xdpTX, want.Frames[0].Data
	default:
		action, out = xdpRedirect, want.Frames[0].Data
	}
	sideEffects := len(want.Frames) + len(want.Events) + len(slices.Concat(want.Delivered, want.Relayed))
	if want.Reason == tables.ReasonForwarded {
		sideEffects--
	}
	counted := got.port < 0 || n.Ports[got.port].Ifindex == n.Ports[port].Ifindex
	if got.reason != want.Reason || got.action != action || !bytes.Equal(got.frame, out) || sideEffects != 0 || !counted {
		t.Errorf("the engines differ on %x\nXDP: %v on port %d, action %d, %x\nGo:  %v, %x, %d events",
			frame, got.reason, got.port, got.action, got.frame, want.Reason, want.Frames, len(want.Events))
	}
	return want, true
}
