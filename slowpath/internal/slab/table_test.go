package slab

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTableAgreesWithAMap(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var table Table[int, int]
	model, ids := map[int]int{}, map[int]ID{}
	for step := range 200_000 {
		key := r.IntN(1 + step/20)
		value, present := model[key]
		id := table.Find(key)
		if id != ids[key] || present && (*table.Value(id) != value || table.Key(id) != key) || table.Len() != len(model) {
			t.Fatalf("step %d: key %d has id %d, want %d", step, key, id, ids[key])
		}
		if !present {
			model[key], ids[key] = step, table.Insert(key, step)
		} else if r.IntN(2) == 0 {
			table.Delete(id)
			delete(model, key)
			delete(ids, key)
		}
	}
	for id := range table.After(0) {
		if _, ok := model[table.Key(id)]; !ok {
			t.Fatalf("the walk has key %d twice, or wrongly", table.Key(id))
		}
		delete(model, table.Key(id))
		table.Delete(id)
	}
	if len(model) > 0 || table.Len() > 0 {
		t.Errorf("the walk missed %d keys", len(model))
	}
}

func TestIDsAreReused(t *testing.T) {
	var table Table[int, int]
	for key := range 1000 {
		id := table.Insert(key, 0)
		if id != 1 {
			t.Fatalf("the only entry has id %d", id)
		}
		table.Delete(id)
	}
}

// Hashes that agree in all but their last bits share a tag, and at first a bucket.
func TestIndexKeepsCollisionsApart(t *testing.T) {
	const n = 5 * bucketSlots
	var x index
	hash := func(id ID) uint64 { return uint64(id % 2) }
	check := func(when string, hash uint64, want []ID) {
		t.Helper()
		if got := slices.Sorted(x.candidates(hash)); !slices.Equal(got, want) {
			t.Fatalf("%s, hash %d has the ids %v, want %v", when, hash, got, want)
		}
	}
	var all []ID
	for id := ID(1); id <= n; id++ {
		x.add(hash(id), id)
		all = append(all, id)
	}
	check("at first", 0, all)

	for _, id := range x.split(nil) {
		x.add(hash(id), id)
	}
	for h := range uint64(2) {
		left := slices.DeleteFunc(slices.Clone(all), func(id ID) bool { return hash(id) != h })
		for check("after a split", h, left); len(left) > 0; check("after a removal", h, left) {
			i := len(left) / 2
			x.remove(h, left[i])
			left = slices.Delete(left, i, i+1)
		}
	}
	if kept := x.overflowIDs.inUse(); kept != 0 {
		t.Errorf("an empty index keeps %d overflows", kept)
	}
}

func TestArrayGivesEachIDItsOwnElement(t *testing.T) {
	const n = 3 * maxPageLen
	var a Array[ID]
	first := a.At(0)
	for id := range ID(n) {
		*a.At(id) = id
	}
	for id := range ID(n) {
		if *a.At(id) != id {
			t.Fatalf("element %d holds %d", id, *a.At(id))
		}
	}
	if a.At(0) != first || len(slices.Concat(a.pages...)) != n {
		t.Errorf("an element has moved, or the pages hold more than %d", n)
	}
}

func TestPrefetchGuessesNearlyEveryID(t *testing.T) {
	const n = 10_000
	var table Table[int, [3 * cacheLine]byte]
	for key := range n {
		table.Insert(key, [3 * cacheLine]byte{})
	}
	table.Changed.Clear()
	var p Prefetcher
	for _, want := range []struct{ least, most int }{{0, 0}, {n * 9 / 10, n}} {
		right := 0
		for key := range 2 * n {
			if id := table.Prefetch(&p, key); id != 0 && id == table.Find(key) {
				right++
			}
		}
		if p.Load(); right < want.least || right > want.most {
			t.Errorf("%d guesses were right, want %+v", right, want)
		}
	}
	if table.Len() != n || table.Changed.Len() != 0 {
		t.Error("prefetching changed the table")
	}
}
