package tables

import (
	"fmt"
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

// A Port is a device, or one VLAN of it. Its number is its place in SetPorts.
//
// One with an address of IEEE 802.15.4 is a radio. Linux has no device for it, so its
// Ifindex is any negative number of its own. It is always LoWPAN and GoOnly.
type Port struct {
	Ifindex int
	VLAN    uint16 // 0 for untagged frames
	Addr    LinkAddr
	MTU     int
	Uplink  bool
	LoWPAN  bool // send IPHC even where there is no 6LoRH
	GoOnly  bool // frames that XDP sent here would vanish
}

// Options holds the node's settings.
type Options struct {
	Role    Role
	AllToGo bool // XDP hands over every frame that is ours

	// TunnelToRoot makes a node wrap its own packets to the root (RFC 9008
	// Tables 11, 25, 29 and 31).
	TunnelToRoot bool

	// InlineToLeaves makes the root put the RPL headers into its own packets
	// for RPL-unaware leaves, without a tunnel (Tables 8 and 22).
	InlineToLeaves bool

	// TunnelsFromOutside lets IPv6-in-IPv6 into the mesh (§12).
	TunnelsFromOutside bool
}

// SetPorts replaces the ports.
func (w *Writer) SetPorts(ports []Port) error {
	if len(ports) > MaxPorts {
		return fmt.Errorf("tables: %d ports; the most is %d", len(ports), MaxPorts)
	}
	var entries [MaxPorts]PortEntry
	for i, p := range ports {
		if p.MTU < wire.MinMTU || p.VLAN >= wire.VLANIDMask {
			return fmt.Errorf("tables: port %d needs an MTU of %d or more, and a VLAN below %d", i, wire.MinMTU, wire.VLANIDMask)
		}
		if p.Addr.IsRadio() != (p.Ifindex < 0) || p.Addr.IsRadio() && (p.Uplink || p.VLAN != 0) {
			return fmt.Errorf("tables: port %d: a radio is an untagged mesh port with an address of 2 or 8 bytes and a negative index", i)
		}
		entries[i] = PortEntry{
			Addr: p.Addr.Padded(), Ifindex: uint32(p.Ifindex), VLAN: p.VLAN, MTU: uint16(min(p.MTU, math.MaxUint16)),
			Uplink: p.Uplink, LoWPAN: p.LoWPAN && !p.Uplink, GoOnly: p.GoOnly,
		}
		if e := &entries[i]; p.Addr.IsRadio() {
			e.RadioAddrLen, e.LoWPAN, e.GoOnly = uint8(p.Addr.Len()), true, true
		}
	}
	w.draft.Ports, w.draft.NPorts, w.draft.PortHints = entries, uint8(len(ports)), [portHints]uint8{}
	for i, e := range slices.Backward(entries[:len(ports)]) {
		w.draft.PortHints[portHint(e.Ifindex, e.VLAN)] = uint8(i)
	}
	w.publish()
	return nil
}

func portHint(ifindex uint32, vlan uint16) uint32 { return (ifindex + uint32(vlan)) % portHints }

// SetOptions replaces the options.
func (w *Writer) SetOptions(o Options) {
	d := &w.draft
	d.Role, d.AllToGo = o.Role, o.AllToGo
	d.TunnelToRoot, d.InlineToLeaves, d.TunnelsFromOutside = o.TunnelToRoot, o.InlineToLeaves, o.TunnelsFromOutside
	w.publish()
}

// SetContext sets one of the 16 IPHC contexts. Unless compress is set, it only
// expands. An id above 15 names none, and is ignored.
func (w *Writer) SetContext(id uint8, prefix netip.Prefix, compress bool) {
	if id >= lowpan.MaxContexts {
		return
	}
	var c lowpan.Context
	if isIPv6(prefix) {
		c = lowpan.NewContext(prefix)
		c.Compress = compress
	}
	d := &w.draft
	d.Contexts[id] = c
	for d.NContexts = lowpan.MaxContexts; d.NContexts > 0 && !d.Contexts[d.NContexts-1].Valid; {
		d.NContexts--
	}
	w.publish()
}

// DeleteContext removes a context.
func (w *Writer) DeleteContext(id uint8) { w.SetContext(id, netip.Prefix{}, false) }

// publish makes the draft current. If a burst of changes has used up the
// snapshots, that waits for the next Reclaim.
func (w *Writer) publish() {
	w.draft.HasForeign, w.draft.HasLeaves = w.foreign > 0, w.leaves > 0
	current := int(w.directory.Snapshot)
	if current != 0 && *at[Snapshot](w.mem, current) == w.draft {
		return
	}
	free := bits.TrailingZeros32(^w.busySnapshots)
	if free == maxSnapshots {
		return
	}
	offset := w.snapshotsAt + free*snapshotSize
	*at[Snapshot](w.mem, offset) = w.draft
	atomic.StoreUint32(&w.directory.Snapshot, uint32(offset))
	w.busySnapshots |= 1 << free
	if current != 0 {
		w.retiring.snapshots |= 1 << ((current - w.snapshotsAt) / snapshotSize)
		if at[Snapshot](w.mem, current).Cloning != cloningPrepared {
			w.groups.preparedIn = w.epoch + 1
		}
	}
}

// lengthUses counts the prefixes of each length below 128.
type lengthUses [128]int32

// add changes a count, and reports whether that changed the list.
func (u *lengthUses) add(bits, delta int, list *Lengths) bool {
	before := u[bits]
	if u[bits] += int32(delta); before != 0 && u[bits] != 0 {
		return false
	}
	*list = Lengths{}
	for n := len(u) - 1; n >= 0; n-- {
		if u[n] > 0 {
			list.Bits[list.N] = uint8(n)
			list.N++
		}
	}
	return true
}
