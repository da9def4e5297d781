package tables

import (
	"errors"
	"net/netip"
	"slices"
	"unsafe"

	"rplfwd/internal/wire"
)

// An Heir takes the entries of tables that another process has left. It must not keep
// or change a Path's Hops.
type Heir interface {
	InheritNeighbor(netip.Addr, Neighbor)
	InheritRoute(netip.Prefix, Path)
}

var errNotTables = errors.New("tables: the block is not one of tables")

// Previous gives an heir the neighbours, and then the working routes, of a block that has
// this layout and no writer. It leaves out those of ports and instances that t does not
// have, and numbers the ports as t does. Only t's writer's goroutine may call it.
func (t *Tables) Previous(block Memory, heir Heir) error {
	p, err := openPrevious(block, &t.writer.draft)
	if err != nil {
		return err
	}
	for _, give := range []func(Heir, wire.Addr, uint32){p.giveNeighbor, p.giveRoute} {
		for i := range p.buckets {
			for slot, value := range p.buckets[i].Values {
				give(heir, p.buckets[i].Keys[slot], value)
			}
		}
	}
	return nil
}

type previous struct {
	shared
	was, is *Snapshot
	paths   map[uint32]Path // by identifier; one that cannot be inherited has no link
}

func openPrevious(block Memory, is *Snapshot) (*previous, error) {
	if len(block) < int(unsafe.Sizeof(directory{})) {
		return nil, errNotTables
	}
	d := at[directory](block, 0)
	if d.Snapshot == 0 || int(d.Snapshot)+snapshotSize > len(block) || int(d.Index) >= len(block) ||
		int(d.Buckets)+int(d.NBuckets)*int(unsafe.Sizeof(bucket{})) > len(block) {
		return nil, errNotTables
	}
	return &previous{
		shared: shared{
			mem:     block,
			buckets: unsafe.Slice(at[bucket](block, int(d.Buckets)), d.NBuckets),
			index:   unsafe.Slice(at[uint32](block, int(d.Index)), (len(block)-int(d.Index))/4),
		},
		was: at[Snapshot](block, int(d.Snapshot)), is: is, paths: map[uint32]Path{},
	}, nil
}

// place returns a way's instance and link, if they still exist.
func (p *previous) place(way *Way) (*InstanceEntry, Link, bool) {
	was, port := &p.was.Instances[way.Slot], &p.was.Ports[way.Port]
	is, link := p.is.Instance(was.ID), way.link()
	link.Port = slices.IndexFunc(p.is.Ports[:p.is.NPorts], func(now PortEntry) bool {
		return now.Ifindex == port.Ifindex && now.VLAN == port.VLAN && !now.Uplink
	})
	return was, link, link.Port >= 0 && link.Addr.IsValid() && was.Valid && is != nil &&
		is.Root == was.Root && is.Address == was.Address && is.Prefix == was.Prefix && is.Storing == was.Storing
}

func (p *previous) giveNeighbor(heir Heir, key wire.Addr, value uint32) {
	if value>>spaceShift != spaceNeighbor {
		return
	}
	way := p.way(value)
	if in, link, ok := p.place(way); ok {
		heir.InheritNeighbor(key.Netip(), Neighbor{Link: link, Leaf: way.Kind == WayLeaf, Instance: in.ID})
	}
}

func (p *previous) giveRoute(heir Heir, key wire.Addr, value uint32) {
	bits := hostBits
	switch space := value >> spaceShift; {
	case space >= spacePrefix && space < spacePrefix+MaxInstances:
		key, bits = keyPrefix(key)
	case space < spaceHost || space >= spaceHost+MaxInstances:
		return
	}
	path, known := p.paths[value&idMask]
	if !known {
		path = p.path(p.way(value))
		p.paths[value&idMask] = path
	}
	if path.Link.Addr.IsValid() {
		heir.InheritRoute(netip.PrefixFrom(key.Netip(), bits), path)
	}
}

func (p *previous) path(way *Way) Path {
	if way == nil || way.Kind != WayDown {
		return Path{}
	}
	in, link, ok := p.place(way)
	if !ok {
		return Path{}
	}
	path := Path{Instance: in.ID, Link: link}
	for _, hop := range way.AppendHops(make([]wire.Addr, 0, way.Hops), in.Address) {
		path.Hops = append(path.Hops, hop.Netip())
	}
	return path
}
