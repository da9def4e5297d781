package registry

import (
	"net/netip"

	"rplfwd/slowpath/internal/slab"
)

// reporters gives ids to the routers that entries name, so that an entry need not hold an
// address that it shares with many. Each has a count of its entries.
type reporters struct{ slab.Table[[16]byte, int32] }

func (r *reporters) addr(id slab.ID) netip.Addr { return netip.AddrFrom16(r.Key(id)) }

func (r *reporters) is(id slab.ID, addr netip.Addr) bool { return r.Key(id) == addr.As16() }

func (r *reporters) acquire(addr netip.Addr) slab.ID {
	id := r.Find(addr.As16())
	if id == 0 {
		id = r.Insert(addr.As16(), 0)
	}
	*r.Value(id)++
	return id
}

func (r *reporters) release(id slab.ID) {
	if *r.Value(id)--; *r.Value(id) == 0 {
		r.Delete(id)
	}
}
