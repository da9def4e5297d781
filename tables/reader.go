package tables

import (
	"encoding/binary"
	"runtime"
	"slices"
	"sync/atomic"
	"unsafe"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

// A Reader looks things up for one goroutine, between Begin and End. What it
// returns is valid until End, and must not be changed.
type Reader struct {
	*Snapshot
	shared

	// batch is odd between Begin and End.
	batch atomic.Uint64
}

// NewReader returns a Reader that WaitForReaders will wait for. A few are made
// at the start, and they last as long as the tables.
func (t *Tables) NewReader() *Reader {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := &Reader{shared: t.shared}
	t.readers = append(t.readers, r)
	return r
}

// WaitForReaders returns when every Reader that was between Begin and End has
// called End. Any goroutine may call it.
func (t *Tables) WaitForReaders() {
	t.mu.Lock()
	readers := slices.Clone(t.readers)
	t.mu.Unlock()
	for _, r := range readers {
		for batch := r.batch.Load(); batch%2 == 1 && r.batch.Load() == batch; {
			runtime.Gosched()
		}
	}
}

// Begin starts a batch of lookups, with the current Snapshot.
func (r *Reader) Begin() {
	r.batch.Add(1)
	r.Snapshot = at[Snapshot](r.mem, int(atomic.LoadUint32(&r.directory.Snapshot)))
}

// End ends the batch.
func (r *Reader) End() { r.batch.Add(1) }

// way returns the Way that a value or an identifier names, or nil for 0.
func (s *shared) way(value uint32) *Way {
	if value == 0 {
		return nil
	}
	return at[Way](s.mem, int(atomic.LoadUint32(&s.index[value&idMask])))
}

// Hash mixes 128 bits. It tells nothing of where they would lie in the tables.
func (r *Reader) Hash(key wire.Addr) uint64 { return hash(key, ^r.seed) }

// Up returns the way to an instance's parent.
func (r *Reader) Up(in *InstanceEntry) *Way { return r.way(in.Up) }

// Route returns the way that one instance's routes give to dst, or nil.
func (r *Reader) Route(in *InstanceEntry, dst wire.Addr) *Way {
	if v := r.find(dst, spaceHost+uint32(in.Slot), 0); v != 0 {
		return r.way(v)
	}
	return r.way(r.longest(&r.MeshLengths, dst, spacePrefix+uint32(in.Slot), 0))
}

// Down returns the way to any destination in the mesh, or nil: a host route, else
// a neighbour, else the longest prefix. It prefers the instance in a slot.
func (r *Reader) Down(slot uint8, dst wire.Addr) *Way {
	if v := r.find(dst, spaceHost+uint32(slot), anyInstance<<spaceHost|1<<spaceNeighbor); v != 0 {
		return r.way(v)
	}
	return r.way(r.longest(&r.MeshLengths, dst, spacePrefix+uint32(slot), anyInstance<<spacePrefix))
}

func (s *shared) longest(lengths *Lengths, dst wire.Addr, want, others uint32) uint32 {
	for _, bits := range lengths.Bits[:lengths.N] {
		if v := s.find(prefixKey(dst, bits), want, others); v != 0 {
			return v
		}
	}
	return 0
}

// Neighbor returns the way to an address on a mesh link, or nil.
func (r *Reader) Neighbor(addr wire.Addr) *Way { return r.way(r.find(addr, spaceNeighbor, 0)) }

// IsUnreachable reports whether an address was sought on the links in vain.
func (r *Reader) IsUnreachable(addr wire.Addr) bool { return r.find(addr, spaceUnreachable, 0) != 0 }

// Sender tells who has a link address, given as a Way holds it.
func (r *Reader) Sender(port uint8, addr [8]byte) Sender {
	return Sender(r.find(senderKey(port, addr), spaceSender, 0))
}

func senderKey(port uint8, addr [8]byte) wire.Addr {
	return wire.Addr{Hi: uint64(port), Lo: binary.LittleEndian.Uint64(addr[:])}
}

// Uplink returns the way of Linux's best route to dst, or nil.
func (r *Reader) Uplink(dst wire.Addr) *Way {
	v := r.find(dst, spaceUplinkHost, 0)
	if v == 0 {
		v = r.longest(&r.UplinkLengths, dst, spaceUplinkPrefix, 0)
	}
	if v == 0 {
		v = r.UplinkDefault
	}
	return r.way(v)
}

// UplinkNeighbor returns the way to an address on an uplink, or nil.
func (r *Reader) UplinkNeighbor(addr wire.Addr) *Way {
	return r.way(r.find(addr, spaceUplinkNeighbor, 0))
}

// Port returns the number of the port on a device and VLAN.
func (s *Snapshot) Port(ifindex uint32, vlan uint16) (uint8, bool) {
	hint := s.PortHints[portHint(ifindex, vlan)] % MaxPorts
	if port := &s.Ports[hint]; port.Ifindex == ifindex && port.VLAN == vlan && hint < s.NPorts {
		return hint, true
	}
	for i := range s.Ports[:s.NPorts] {
		if port := &s.Ports[i]; port.Ifindex == ifindex && port.VLAN == vlan {
			return uint8(i), true
		}
	}
	return 0, false
}

// Instance returns the instance with a RPLInstanceID, or nil.
func (s *Snapshot) Instance(id uint8) *InstanceEntry {
	for i := range s.Instances[:s.NInstances] {
		if in := &s.Instances[i]; in.Valid && in.ID == id {
			return in
		}
	}
	return nil
}

// Owner returns the instance in which addr is this node's address, or nil.
func (s *Snapshot) Owner(addr wire.Addr) *InstanceEntry {
	for i := range s.Instances[:s.NInstances] {
		if in := &s.Instances[i]; in.Address == addr && in.Valid {
			return in
		}
	}
	return nil
}

// Covering returns the first instance whose prefix holds addr, or nil.
func (s *Snapshot) Covering(addr wire.Addr) *InstanceEntry {
	for i := range s.Instances[:s.NInstances] {
		if in := &s.Instances[i]; addr.And(in.Mask) == in.Prefix && in.Valid {
			return in
		}
	}
	return nil
}

// Header returns the ready-made header of the way's tunnel: IPv6 with its RPI and
// RH3, or the Page 1 dispatch and a chain of 6LoRHs.
func (w *Way) Header() []byte {
	if w.HeaderLen == 0 {
		return nil
	}
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(w), waySize)), w.HeaderLen)
}

// AppendHops reads the source route back out of the header, whose source is own.
// hops must have room for it.
func (w *Way) AppendHops(hops []wire.Addr, own wire.Addr) []wire.Addr {
	header := w.Header()
	switch {
	case w.Hops == 0:
	case w.Compressed:
		var chain lowpan.Chain
		if chain.ParseFirst(header) == nil {
			hops, _ = lowpan.Route(chain.Route.In(header)).Append(hops, own)
		}
	default:
		first := wire.IPv6(header).Dst()
		hops = append(hops, first)
		if w.Hops > 1 {
			hops, _ = wire.RH3(header[wire.IPv6Len+wire.RPIHeaderLen:]).AppendRemaining(hops, first)
		}
	}
	return hops
}
