package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/tables"
)

// memory is what an Engine keeps for the sake of restarts.
type memory struct {
	// The few records that have no marks, as they were last saved.
	savedNode   []byte
	savedDODAGs [tables.MaxInstances][]byte
	// savedRIBs outlasts a DODAG that the node has left, until its routes' ends are saved.
	savedRIBs [tables.MaxInstances]*rib.RIB

	// From before a restart.
	oldTIDs         map[bindingKey]uint8
	inheritedLeaves map[netip.Addr]tables.Neighbor
	recalled        bool
}

// lastTID returns the TID that a new address of this node's counts on from.
func (e *Engine) lastTID(key bindingKey) uint8 {
	if i := slices.IndexFunc(e.removed, func(a *ownAddress) bool { return keyFor(a.addr, a.port) == key }); i >= 0 {
		tid := e.removed[i].tid
		e.removed = slices.Delete(e.removed, i, i+1)
		return tid
	}
	tid, ok := e.oldTIDs[key]
	delete(e.oldTIDs, key)
	return pick(ok, tid, lollipop.Initial-1)
}
