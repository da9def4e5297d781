package tables

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"rplfwd/internal/wire"
)

// A Link names a neighbour by where its frames go.
type Link struct {
	Port int
	Addr LinkAddr
}

func (l Link) check() error {
	if l.Port < 0 || l.Port >= MaxPorts {
		return fmt.Errorf("tables: no port %d", l.Port)
	}
	return nil
}

func (l Link) way(kind WayKind, slot uint8) Way {
	return Way{Addr: l.Addr.Padded(), AddrLen: uint8(l.Addr.Len()), Port: uint8(l.Port), Kind: kind, Slot: slot}
}

func (w *Way) link() Link { return Link{int(w.Port), LinkAddrFrom(w.Addr[:w.AddrLen])} }

// An Instance is this node's place in one DODAG.
type Instance struct {
	ID       uint8
	Root     netip.Addr   // the DODAGID
	Address  netip.Addr   // this node's own
	Prefix   netip.Prefix // the root's /64 if there is none
	Storing  bool
	DAGRank  uint16
	Compress bool  // originate 6LoRH (RFC 9035)
	RPIType  uint8 // to originate and expand with: 0x23 or 0x63
	Parent   Link  // without an address, there is none

	Multicast MulticastMode

	// FullRank says that DAGRank holds the whole rank, as Contiki-NG's SenderRank
	// does. The RPIs that this node adds then carry it too, and not 0.
	FullRank bool

	// InlineHeaders puts the RPI and the source route into the packets of others
	// too, where RFC 9008 has a tunnel.
	InlineHeaders bool
}

var errNoInstance = errors.New("tables: no such instance")

// SetInstance adds or changes an instance. The first is the default: it carries
// the packets that name none. The headers of its paths are rebuilt if they must be.
func (w *Writer) SetInstance(in Instance) error {
	if in.RPIType != wire.RPISkip && in.RPIType != wire.RPIDiscard {
		return fmt.Errorf("tables: %#x is no type of RPI", in.RPIType)
	}
	if err := in.Parent.check(); err != nil {
		return err
	}
	slot, ok := w.slotFor(in.ID)
	if !ok {
		return ErrFull
	}
	d := &w.draft
	old, entry := d.Instances[slot], in.entry(slot)
	if old.Valid {
		entry.TunnelMTU = old.TunnelMTU
	}
	if err := w.store(idHost+uint32(slot), Way{Kind: WayHost, Slot: slot}, nil); err != nil {
		return err
	}
	var buf [wire.MaxRoutedLen]byte
	up := in.Parent.way(WayUp, slot)
	header := entry.buildTunnel(buf[:], &up, nil)
	if err := w.store(entry.Up, up, header); err != nil {
		return err
	}
	w.moveSender(w.instances[slot].Parent, SenderRouter, in.Parent, SenderRouter)

	if !d.Instances[d.Default].Valid {
		d.Default = slot
	}
	w.instances[slot], d.Instances[slot] = in, entry
	d.NInstances = max(d.NInstances, slot+1)
	if !old.Valid || old.Prefix != entry.Prefix || old.Bits != entry.Bits {
		w.recountForeign()
	}
	w.publish()
	if old.Compress != entry.Compress || old.RPIType != entry.RPIType || old.Root != entry.Root || old.Address != entry.Address ||
		old.SourceRank != entry.SourceRank {
		w.rebuildPaths(slot)
	}
	return nil
}

// slotFor returns the slot of an instance, or a free one.
func (w *Writer) slotFor(id uint8) (uint8, bool) {
	if in := w.draft.Instance(id); in != nil {
		return in.Slot, true
	}
	for slot := range uint8(MaxInstances) {
		if !w.draft.Instances[slot].Valid {
			return slot, true
		}
	}
	return 0, false
}

func (in *Instance) entry(slot uint8) InstanceEntry {
	e := InstanceEntry{
		Root: wire.AddrFrom(in.Root), Address: wire.AddrFrom(in.Address),
		Up: idUp + uint32(slot), DAGRank: in.DAGRank, TunnelMTU: math.MaxUint16,
		Valid: true, Slot: slot, ID: in.ID, RPIType: in.RPIType, Storing: in.Storing, Compress: in.Compress,
		Multicast: in.Multicast, InlineHeaders: in.InlineHeaders,
	}
	e.ParentAddr, e.ParentAddrLen, e.ParentPort = in.Parent.Addr.Padded(), uint8(in.Parent.Addr.Len()), uint8(in.Parent.Port)
	if !in.Parent.Addr.IsValid() {
		e.ParentPort = HostPort
	}
	if in.FullRank {
		e.SourceRank = in.DAGRank
	}
	prefix := in.Prefix
	if !prefix.IsValid() {
		prefix = netip.PrefixFrom(e.Root.Netip(), 64)
	}
	e.Bits, e.Mask = uint8(prefix.Bits()), wire.Mask(prefix.Bits())
	e.Prefix = wire.AddrFrom(prefix.Addr()).And(e.Mask)
	return e
}

// DeleteInstance removes an instance, whose routes, groups and paths must be gone.
func (w *Writer) DeleteInstance(id uint8) {
	d := &w.draft
	in := d.Instance(id)
	if in == nil {
		return
	}
	w.moveSender(w.instances[in.Slot].Parent, SenderRouter, Link{}, SenderUnknown)
	w.instances[in.Slot], *in = Instance{}, InstanceEntry{}
	for d.NInstances > 0 && !d.Instances[d.NInstances-1].Valid {
		d.NInstances--
	}
	for slot := range d.NInstances {
		if !d.Instances[d.Default].Valid {
			d.Default = slot
		}
	}
	w.recountForeign()
	w.publish()
}

// SetTunnelMTU makes an instance's packets, with their RPL headers, no longer
// than mtu. 0 lifts that bound.
func (w *Writer) SetTunnelMTU(instance uint8, mtu int) {
	in := w.draft.Instance(instance)
	if in == nil {
		return
	}
	in.TunnelMTU = math.MaxUint16
	if mtu != 0 {
		in.TunnelMTU = uint16(min(max(mtu, wire.MinMTU), math.MaxUint16))
	}
	w.publish()
}
