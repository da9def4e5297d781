package slowpath

import (
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
)

// manyRoutes is about where routes and registrations outgrow a core's own cache.
const manyRoutes = 1 << 15

// prefetch changes nothing but the cache. Among many routes, each target of a DAO misses it
// a dozen times. Taken together, those misses last about as long as two.
func (d *dodag) prefetch(m *envelope, dao *rpl.DAO) {
	if d.rib.Len() < manyRoutes {
		return
	}
	var p slab.Prefetcher
	d.nameSearches(&p, m, dao)
	p.Load()
	d.nameSearches(&p, m, dao)
	p.Load()
}

func (d *dodag) nameSearches(p *slab.Prefetcher, m *envelope, dao *rpl.DAO) {
	for _, g := range dao.Groups {
		via := rib.Via{Addr: m.src, Link: m.link}
		if !m.isLocal() {
			via = rib.Via{Addr: g.Transits[0].Parent}
		}
		for i := range g.Targets {
			target := g.Targets[i].Prefix
			d.rib.Prefetch(p, target, via)
			if d.e.registry != nil {
				d.e.registry.Prefetch(p, target.Addr(), via.Addr)
			}
		}
	}
}
