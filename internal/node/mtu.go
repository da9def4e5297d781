package node

import (
	"slices"
	"time"
)

// tunnelMTULifetime is how long a reported MTU is believed. After that, larger
// packets are tried again, as path MTU discovery does.
const tunnelMTULifetime = 10 * time.Minute

// A tunnelMTU is the least MTU that was reported from inside an instance's tunnels.
type tunnelMTU struct {
	instance uint8
	mtu      int
	until    time.Duration
}

func (n *Node) lowerTunnelMTU(instance uint8, mtu int) {
	i := slices.IndexFunc(n.tunnelMTUs, func(t tunnelMTU) bool { return t.instance == instance })
	if i < 0 {
		i, n.tunnelMTUs = len(n.tunnelMTUs), append(n.tunnelMTUs, tunnelMTU{})
	} else if mtu > n.tunnelMTUs[i].mtu {
		return
	}
	n.tunnelMTUs[i] = tunnelMTU{instance, mtu, n.now + tunnelMTULifetime}
	n.tables.Writer().SetTunnelMTU(instance, mtu)
}

func (n *Node) forgetTunnelMTUs() {
	n.tunnelMTUs = slices.DeleteFunc(n.tunnelMTUs, func(t tunnelMTU) bool {
		if t.until <= n.now {
			n.tables.Writer().SetTunnelMTU(t.instance, 0)
		}
		return t.until <= n.now
	})
}
