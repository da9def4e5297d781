package bpf

import (
	"errors"

	"github.com/cilium/ebpf"
)

// A gracePeriod waits for the kernel's RCU, under which XDP programs run. No system
// call offers that as such, but an update of a map of maps does not return before
// every running program is done with the old entry.
type gracePeriod struct{ outer, inner *ebpf.Map }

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
	return &gracePeriod{outer, inner}, nil
}

func (g *gracePeriod) wait() error { return g.outer.Put(uint32(0), g.inner) }

func (g *gracePeriod) close() error { return errors.Join(g.outer.Close(), g.inner.Close()) }
