package tables

import (
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"rplfwd/internal/wire"
)

func TestWaitForReadersWaitsForEnd(t *testing.T) {
	tables, _ := newRoot(t, Limits{})
	tables.NewReader() // an idle one is not waited for
	r := begin(tables)
	var ended atomic.Bool
	go func() {
		for range 1000 {
			runtime.Gosched()
		}
		ended.Store(true)
		r.End()
	}()
	if tables.WaitForReaders(); !ended.Load() {
		t.Error("it returned in the middle of a batch")
	}
}

func TestReclaimKeepsLaterEpochs(t *testing.T) {
	tables, w := newRoot(t, Limits{Routes: 1, Paths: 1})
	id := newPath(t, w, meshAddr(2))
	must(t, w.SetRoute(0, prefix("::/0"), Route{Path: id}))
	early, _ := w.Seal()
	held := begin(tables).Down(0, wire.Addr{})
	for i := range uint64(1000) {
		_ = w.SetPath(id, Path{Hops: []netip.Addr{meshAddr(3 + i)}}) // until the arena is full
		w.Seal()
		w.Reclaim(early)
	}
	if got := hopsOf(held, rootAddr); !slices.Equal(got, []netip.Addr{meshAddr(2)}) {
		t.Errorf("a way in use was overwritten with %v", got)
	}
	w.ReclaimAll()
	if _, pending := w.Seal(); pending {
		t.Error("memory is pending after ReclaimAll")
	}
}

// The writer churns through its memory many times over, while another goroutine
// waits out the grace periods. Route i always leads to node i. Even ones stay.
func TestReadersDuringChanges(t *testing.T) {
	const routes, rounds = 32, 150
	tables, w := newRoot(t, Limits{Routes: routes, Paths: 2 * routes, Neighbors: routes})
	var ids [routes]PathID
	change := func(round, i int) {
		dst, old := meshAddr(uint64(i)), ids[i]
		path := Path{Hops: append(unrelatedHops((round+i)%8, uint64(round)), dst), Link: Link{Addr: mac(byte(i))}}
		if i%2 == 1 {
			w.DeleteRoute(0, host(dst))
			w.DeleteNeighbor(dst)
		}
		if old != 0 && round%2 == 0 {
			must(t, w.SetPath(old, path))
		} else {
			var err error
			ids[i], err = w.NewPath(path)
			must(t, err)
			w.DeletePath(old)
		}
		must(t, w.SetRoute(0, host(dst), Route{Path: ids[i]}))
		must(t, w.SetNeighbor(dst, Neighbor{Link: path.Link, Leaf: round%2 == 0}))
	}
	for i := range routes {
		change(0, i)
	}

	var stop atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	for range 3 {
		r := tables.NewReader()
		readers.Go(func() {
			for !stop.Load() && !t.Failed() {
				checkBatch(t, r, routes)
			}
		})
	}
	for round := 1; round <= rounds; round++ {
		epoch, _ := w.Seal()
		var grace sync.WaitGroup
		grace.Go(tables.WaitForReaders)
		in := rootInstance
		in.Compress, in.DAGRank = round%4 < 2, uint16(round)
		must(t, w.SetInstance(in))
		for i := range routes {
			change(round, i)
		}
		grace.Wait()
		w.Reclaim(epoch)
	}
}

// checkBatch looks every route up, lets the writer run, and only then reads them.
func checkBatch(t *testing.T, r *Reader, routes int) {
	r.Begin()
	defer r.End()
	rank := r.Instance(0).DAGRank
	ways, neighbors := make([]*Way, routes), make([]*Way, routes)
	for i := range ways {
		dst := wire.AddrFrom(meshAddr(uint64(i)))
		ways[i], neighbors[i] = r.Route(r.Instance(0), dst), r.Neighbor(dst)
	}
	runtime.Gosched()
	for i, way := range ways {
		if way == nil || neighbors[i] == nil {
			if i%2 == 0 {
				t.Errorf("entry %d is missing", i)
			}
			continue
		}
		hops := hopsOf(way, rootAddr)
		if len(hops) == 0 || hops[len(hops)-1] != meshAddr(uint64(i)) || way.link().Addr != mac(byte(i)) || neighbors[i].Addr != way.Addr {
			t.Errorf("entry %d is %+v by %v, and %+v", i, way, hops, neighbors[i])
		}
	}
	if r.Instance(0).DAGRank != rank {
		t.Error("the snapshot changed within a batch")
	}
}

func TestLookupsDoNotAllocate(t *testing.T) {
	tables, w := newRoot(t, Limits{Routes: 1, Paths: 1, Neighbors: 1})
	must(t, w.SetRoute(0, prefix("2001:db8:1::/64"), Route{Path: newPath(t, w, meshAddr(2), meshAddr(3))}))
	must(t, w.SetUplinkRoute(prefix("::/0"), UplinkRoute{}))
	r, dst := tables.NewReader(), wire.AddrFrom(meshAddr(9))
	allocs := testing.AllocsPerRun(100, func() {
		r.Begin()
		var hops [MaxHops]wire.Addr
		if len(r.Down(0, dst).AppendHops(hops[:0], dst)) != 2 || r.Route(r.Covering(dst), dst) == nil || r.Uplink(dst) == nil ||
			r.Neighbor(dst) != nil || r.Sender(0, mac(1).Padded()) != SenderRouter {
			t.Error("a lookup went wrong")
		}
		r.End()
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}
