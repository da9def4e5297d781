package bpf

import (
	"errors"
	"sync"
	"time"

	"github.com/cilium/ebpf"
)

// graceSpacing is the least time from the start of one wait to that of the next. Some
// kernels expedite the wait, by interrupting each busy CPU, and one wait upon another
// would then take a quarter of the forwarding rate.
const graceSpacing = 10 * time.Millisecond

// A gracePeriod waits for the kernel's RCU, under which XDP programs run. No system
// call offers that as such, but an update of a map of maps does not return before
// every running program is done with the old entry.
type gracePeriod struct {
	outer, inner *ebpf.Map

	mu        sync.Mutex
	notBefore time.Time
}

func newGracePeriod() (*gracePeriod, error) {
	innerSpec := &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	inner, err := ebpf.NewMap(innerSpec)
	if err != nil {
		return nil, err
	}
	outer, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "grace", Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: innerSpec,
	})
	if err != nil {
		inner.Close()
		return nil, err
	}
	return &gracePeriod{outer: outer, inner: inner}, nil
}

func (g *gracePeriod) wait() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	time.Sleep(time.Until(g.notBefore))
	g.notBefore = time.Now().Add(graceSpacing)
	return g.outer.Put(uint32(0), g.inner)
}

func (g *gracePeriod) close() error { return errors.Join(g.outer.Close(), g.inner.Close()) }
