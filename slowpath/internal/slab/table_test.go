package slab

import (
	"math/rand/v2"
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
