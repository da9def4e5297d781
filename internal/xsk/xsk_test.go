package xsk_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/lab"
	"rplfwd/internal/xsk"
)

func TestBurstThenSilence(t *testing.T) {
	const ring = 128
	r := newRig(t, 2, 1)
	u := r.open(xsk.Config{RingSize: ring}, 0)
	if u.ZeroCopy() {
		t.Error("zero-copy is reported on veth")
	}
	atRest := u.Census()
	for _, burst := range []int{1, 17, 33, ring, 1, ring} {
		r.inject(r.ports[0], burst)
		r.receive(u, burst, func(f xsk.Frame) { u.Sockets()[1].Send(f) })
		for n := range burst {
			r.expect(r.ports[1], numbered(n, 100))
		}
		r.expectAllBack(u, atRest)
	}
	for _, s := range u.Sockets() {
		if got := stats(t, s); got != (xsk.Stats{}) {
			t.Errorf("losses: %+v", got)
		}
	}
}

func TestFrameGrowsInPlaceBetweenPorts(t *testing.T) {
	const headroom = 1280
	r := newRig(t, 3, 1)
	u := r.open(xsk.Config{Headroom: headroom}, 0)
	for in := range r.ports {
		out := (in + 1) % len(r.ports)
		r.inject(r.ports[in], 1)
		front := numbered(7, headroom)
		r.receive(u, 1, func(f xsk.Frame) {
			if f.Start != headroom {
				t.Fatalf("frame starts at %d, want %d", f.Start, headroom)
			}
			f.Start = 0
			copy(u.Chunk(f), front)
			u.Sockets()[out].Send(f)
		})
		r.expect(r.ports[out], append(front, numbered(0, 100)...))
	}
}

func send(t *testing.T, u *xsk.UMEM, s *xsk.Socket, frame []byte) bool {
	t.Helper()
	f, ok := u.Alloc()
	if !ok {
		t.Fatal("the pool is empty")
	}
	f.End += copy(u.Chunk(f)[f.Start:], frame)
	return s.Send(f)
}

func TestSendingMoreThanARing(t *testing.T) {
	r := newRig(t, 1, 1)
	u := r.open(xsk.Config{RingSize: 16}, 0)
	atRest := u.Census()
	for n := range 100 {
		if !send(t, u, u.Sockets()[0], numbered(n, 100)) {
			t.Fatalf("frame %d was refused", n)
		}
	}
	u.Flush()
	for n := range 100 {
		r.expect(r.ports[0], numbered(n, 100))
	}
	r.expectAllBack(u, atRest)
}

func TestRefusedFramesAreCountedAndReturn(t *testing.T) {
	r := newRig(t, 1, 1)
	u := r.open(xsk.Config{}, 0)
	s, atRest := u.Sockets()[0], u.Census()
	send(t, u, s, make([]byte, 13))
	outside, _ := u.Alloc()
	outside.End = xsk.ChunkSize + 1
	s.Send(outside)
	send(t, u, s, numbered(1, 2000)) // above the MTU
	send(t, u, s, numbered(2, 100))
	r.expectAllBack(u, atRest)
	r.expect(r.ports[0], numbered(2, 100))
	if got, want := stats(t, s), (xsk.Stats{TxInvalid: 2, TxDropped: 1}); got != want {
		t.Errorf("losses are %+v, want %+v", got, want)
	}
}

func TestOverrunIsCounted(t *testing.T) {
	r := newRig(t, 1, 1)
	u := r.open(xsk.Config{RingSize: 16}, 0)
	s, atRest := u.Sockets()[0], u.Census()
	r.inject(r.ports[0], 20)
	must(t, lab.WaitFor(r.ctx, func() bool { return stats(t, s).RxDropped == 4 }))
	r.receive(u, 16, u.Free)
	r.expectAllBack(u, atRest)
}

func TestPortThatIsDownCannotDrainThePool(t *testing.T) {
	const ring = 16
	r := newRig(t, 2, 1)
	u := r.open(xsk.Config{RingSize: ring}, 0)
	atRest := u.Census()
	must(t, r.near.SetLink("p0", false))
	for n := range 10 * ring {
		send(t, u, u.Sockets()[0], numbered(n, 100))
	}
	send(t, u, u.Sockets()[1], numbered(0, 100))
	u.Flush()
	r.expect(r.ports[1], numbered(0, 100))
	if got := stats(t, u.Sockets()[0]).TxRingFull; got != 9*ring {
		t.Errorf("%d frames counted as refused, want %d", got, 9*ring)
	}
	must(t, r.near.SetLink("p0", true))
	r.expectAllBack(u, atRest)
	r.inject(r.ports[0], 1)
	r.receive(u, 1, u.Free)
}

func TestFiftyImmediateReopenings(t *testing.T) {
	r := newRig(t, 2, 1)
	for range 50 {
		u := r.open(xsk.Config{RingSize: 16}, 0)
		r.inject(r.ports[0], 1)
		r.receive(u, 1, func(f xsk.Frame) { u.Sockets()[1].Send(f) })
		r.expect(r.ports[1], numbered(0, 100))
		must(t, u.Close())
	}
}

func TestEveryOneOfFourQueuesIsServed(t *testing.T) {
	const queues, flows = 4, 200
	r := newRig(t, 2, queues)
	var umems []*xsk.UMEM
	for queue := range queues {
		umems = append(umems, r.open(xsk.Config{}, queue))
	}
	r.inject(r.ports[0], flows)
	served, total := make([]int, queues), 0
	batch := make([]xsk.Frame, 64)
	must(t, lab.WaitFor(r.ctx, func() bool {
		for queue, u := range umems {
			for _, f := range u.Sockets()[0].Receive(batch) {
				u.Sockets()[1].Send(f)
				served[queue]++
				total++
			}
			u.Flush()
		}
		return total == flows
	}))
	for queue, n := range served {
		if n == 0 {
			t.Errorf("queue %d had none of %d flows", queue, flows)
		}
	}
	seen := map[string]bool{}
	for len(seen) < flows {
		frame, err := r.ports[1].wire.Receive(r.ctx)
		must(t, err)
		seen[string(frame.Data)] = true
	}
}

func TestWaitSleepsUntilWoken(t *testing.T) {
	r := newRig(t, 1, 1)
	u := r.open(xsk.Config{}, 0)
	woken := make(chan struct{})
	time.AfterFunc(100*time.Millisecond, func() { close(woken); u.Wake() })
	// Signals of the Go runtime may end a few waits early.
	for returns := 0; returns < 10; returns++ {
		must(t, u.Wait())
		select {
		case <-woken:
			return
		default:
		}
	}
	t.Error("Wait keeps returning with nothing to do")
}

func TestLoopDoesNotAllocate(t *testing.T) {
	r := newRig(t, 1, 1)
	u := r.open(xsk.Config{}, 0)
	s, frame, batch := u.Sockets()[0], numbered(0, 100), make([]xsk.Frame, 8)
	allocations := testing.AllocsPerRun(100, func() {
		s.Receive(batch)
		f, _ := u.Alloc()
		f.End += copy(u.Chunk(f)[f.Start:], frame)
		s.Send(f)
		u.Flush()
	})
	if allocations != 0 {
		t.Errorf("%v allocations for each round", allocations)
	}
}

func TestOpenExplainsRefusals(t *testing.T) {
	r := newRig(t, 1, 1)
	q := xsk.Queue{Ifindex: r.ports[0].ifindex}
	for _, c := range []struct {
		config xsk.Config
		queues []xsk.Queue
		want   string
	}{
		{xsk.Config{}, nil, "no queues"},
		{xsk.Config{Headroom: 100}, []xsk.Queue{q}, "headroom 100"},
		{xsk.Config{RingSize: 100}, []xsk.Queue{q}, "power of two"},
		{xsk.Config{Frames: 512}, []xsk.Queue{q}, "frame count 512"},
		{xsk.Config{}, []xsk.Queue{q, q}, "listed twice"},
		{xsk.Config{}, []xsk.Queue{{Ifindex: q.Ifindex, ID: 9}}, "queue 9 of interface"},
	} {
		err := r.near.Do(func() error { _, err := xsk.Open(c.config, c.queues...); return err })
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("error is %v, want %q in it", err, c.want)
		}
	}
}
