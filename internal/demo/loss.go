package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
)

// A tally counts the packets between two hosts, on the hosts' own links.
type tally struct{ sent, arrived int }

func (m *mesh) count(f frame) {
	if len(f.Data) < wire.EthernetLen {
		return
	}
	packet, ok := wire.ParseIPv6(f.Data[wire.EthernetLen:])
	if !ok {
		return
	}
	src, dst := packet.Src().Netip(), packet.Dst().Netip()
	switch {
	case !m.isHost(src) || !m.isHost(dst):
	case src == f.from.Addr:
		m.tally.sent++
	case dst == f.to.Addr:
		m.tally.arrived++
	}
}

func (m *mesh) isHost(addr netip.Addr) bool {
	return addr == m.outside.Addr || addr == m.deep.Addr || addr == m.near.Addr
}

// awaitArrivals waits until every packet that left a host has reached the other.
// The sockets alone cannot tell, since TCP makes up for a loss.
func (m *mesh) awaitArrivals(ctx context.Context) error {
	brief, cancel := context.WithTimeout(ctx, testbed.LossTimeout)
	defer cancel()
	var captureErr error
	err := lab.WaitFor(brief, func() bool {
		captureErr = m.collect()
		return captureErr != nil || m.tally.arrived == m.tally.sent
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("packets were lost: the hosts sent %d, and %d arrived", m.tally.sent, m.tally.arrived)
	}
	return errors.Join(err, captureErr)
}
