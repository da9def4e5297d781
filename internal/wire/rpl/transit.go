package rpl

import "net/netip"

// A Transit is a Transit Information option (RFC 6550 §6.7.8). It is comparable.
type Transit struct {
	External     bool // E
	Invalidate   bool // I: clean up the previous route (RFC 9009 §4.2)
	PathControl  uint8
	PathSequence uint8
	PathLifetime uint8      // Lifetime Units, NoPath or InfiniteLifetime
	Parent       netip.Addr // zero in storing mode
}

const (
	transitOffFlags    = 0
	transitOffControl  = 1
	transitOffSequence = 2
	transitOffLifetime = 3
	transitOffParent   = 4

	transitFlagE = 0x80
	transitFlagI = 0x40
)

func parseTransit(data []byte) (Transit, error) {
	var t Transit
	switch len(data) {
	case transitOffParent:
	case transitOffParent + addrLen:
		t.Parent = readAddr(data[transitOffParent:])
	default:
		return t, ErrOption
	}
	t.External = data[transitOffFlags]&transitFlagE != 0
	t.Invalidate = data[transitOffFlags]&transitFlagI != 0
	t.PathControl = data[transitOffControl]
	t.PathSequence = data[transitOffSequence]
	t.PathLifetime = data[transitOffLifetime]
	return t, nil
}

func (t *Transit) appendOption(b []byte) []byte {
	start := len(b)
	flags := flag(t.External, transitFlagE) | flag(t.Invalidate, transitFlagI)
	b = append(b, optTransit, 0, flags, t.PathControl, t.PathSequence, t.PathLifetime)
	return finishOption(appendOptionalAddr(b, t.Parent), start)
}
