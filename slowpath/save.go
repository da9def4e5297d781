package slowpath

import (
	"bytes"

	"rplfwd/slowpath/internal/record"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/tables"
)

// This file gives out an Engine's state as records, and restore.go takes them back.
// The files saved_*.go say what each record holds.

// A Journal keeps the latest value for each slot of each table. The tables are numbered
// from 1 to 31.
type Journal interface {
	// Add copies a value. An empty one empties the slot.
	Add(table uint8, slot uint32, value []byte)
}

// The tables of records. They are restored in this order.
const (
	tableNode = 1 + iota
	tableDODAGs
	tableRegistry
	tableSubscribers
	tableNeighbors
	tableBindings
	tableRoutes                                      // one for each instance
	tableOrigins = tableRoutes + tables.MaxInstances // of groups
	tableGroups  = tableOrigins + 1                  // one for each instance
)

// A markedTable is one that knows which of its entries have changed.
type markedTable struct {
	number  uint8
	changed *slab.Marks
	// save writes nothing if the id has no entry worth keeping.
	save func(slab.ID, *record.Coder)
}

// markedTables returns those that the Engine has, by rising number.
func (e *Engine) markedTables() (all []markedTable) {
	if e.registry != nil {
		all = append(all,
			markedTable{tableRegistry, e.registry.Changed(), saveEntry(e.registry.Save)},
			markedTable{tableSubscribers, e.subscribers.Changed(), saveEntry(e.subscribers.Save)})
	}
	all = append(all,
		markedTable{tableNeighbors, &e.neighbors.Changed, e.saveNeighbor},
		markedTable{tableBindings, &e.bindings.Changed, e.saveBinding})
	for i, d := range e.dodags {
		if e.savedRIBs[i] == nil || e.savedRIBs[i].Changed().Len() == 0 {
			e.savedRIBs[i] = d.rib
		}
		if r := e.savedRIBs[i]; r != nil {
			all = append(all, markedTable{tableRoutes + uint8(i), r.Changed(), d.saveRoute(r)})
		}
	}
	all = append(all, markedTable{tableOrigins, &e.origins.Changed, e.saveOrigin})
	for i, d := range e.dodags {
		all = append(all, markedTable{tableGroups + uint8(i), &d.groups.Changed, d.saveGroup})
	}
	return all
}

// SaveChanges gives j the records that have changed since the last call, up to limit for
// each table, and reports whether to call again. Their times are by the Engine's clock.
func (e *Engine) SaveChanges(j Journal, limit int) (more bool) {
	c := record.NewWriter(e.clock.Now())
	e.saveUnmarked(j, c)
	for _, t := range e.markedTables() {
		for range min(limit, t.changed.Len()) {
			id := t.changed.Take()
			c.Begin(nil)
			t.save(id, c)
			j.Add(t.number, uint32(id), c.Written())
		}
		more = more || t.changed.Len() > 0
	}
	for i, d := range e.dodags {
		more = more || e.savedRIBs[i] != d.rib
	}
	return more
}

// SaveAll gives j the records of about limit slots, and returns where to go on. A whole
// walk, and all that SaveChanges gives from its start on, make a complete Journal.
func (e *Engine) SaveAll(j Journal, from Cursor, limit int) (next Cursor) {
	c := record.NewWriter(e.clock.Now())
	if from == 0 {
		// They are forgotten again, since other Journals have yet to get any change.
		e.forgetUnmarked()
		e.saveUnmarked(j, c)
		e.forgetUnmarked()
	}
	for _, t := range e.markedTables() {
		id, ok := from.start(int(t.number))
		for ok && id < t.changed.Last() {
			id++
			c.Begin(nil)
			if t.save(id, c); len(c.Written()) > 0 {
				j.Add(t.number, uint32(id), c.Written())
			}
			if limit--; limit <= 0 {
				return cursorAt(int(t.number), id)
			}
		}
	}
	return 0
}

func (e *Engine) forgetUnmarked() {
	e.savedNode = nil
	clear(e.savedDODAGs[:])
}

// saveUnmarked finds the changes of the node's and the DODAGs' records by comparing.
func (e *Engine) saveUnmarked(j Journal, c *record.Coder) {
	save := func(table uint8, slot int, last *[]byte, code func(*record.Coder)) {
		c.Begin(nil)
		if code(c); !bytes.Equal(c.Written(), *last) {
			*last = bytes.Clone(c.Written())
			j.Add(table, uint32(slot), *last)
		}
	}
	save(tableNode, 0, &e.savedNode, e.saveNode().code)
	for i, d := range e.dodags {
		save(tableDODAGs, i, &e.savedDODAGs[i], d.save().code)
	}
}
