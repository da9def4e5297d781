package rpl

import (
	"net/netip"

	"rplfwd/internal/wire/nd"
)

// A Target is a RPL Target option (RFC 6550 §6.7.7, RFC 9010 §6.1,
// RFC 9685 §6.6). It is comparable.
type Target struct {
	Prefix netip.Prefix // masked
	// Advertiser is the advertising node's address within Prefix. If it is
	// valid, F is set and it fills the Target Prefix field.
	Advertiser netip.Addr
	Proxy      bool           // X: the root is to exchange EDAR and EDAC
	Kind       nd.AddressKind // P-Field; 3 parses as unicast (RFC 9685 §6.5)
	ROVR       nd.ROVR        // zero in the option of RFC 6550
	// Raw is set only if the ROVR has an unknown size. It is the option's data
	// as received, and is sent in place of the fields above.
	Raw string

	// A RPL Target Descriptor option follows the Target. Routers must pass it
	// on unchanged (RFC 6550 §6.7.11).
	HasDescriptor bool
	Descriptor    uint32
}

const (
	targetOffFlags  = 0
	targetOffBits   = 1
	targetOffPrefix = 2

	targetFlagF        = 0x80
	targetFlagX        = 0x40
	targetMaskP        = 0x30
	targetShiftP       = 4
	targetMaskROVRSize = 0x0f

	descriptorLen = 4
)

func parseTarget(data []byte) (Target, error) {
	if len(data) < targetOffPrefix {
		return Target{}, ErrOption
	}
	flags, field := data[targetOffFlags], data[targetOffPrefix:]
	t := Target{Proxy: flags&targetFlagX != 0}
	if kind := nd.AddressKind(flags & targetMaskP >> targetShiftP); kind != nd.KindPrefix {
		t.Kind = kind
	}

	// The ROVR is cut from the end, as some senders pad the prefix to 128 bits.
	if units := int(flags & targetMaskROVRSize); units > nd.MaxROVRUnits {
		t.Raw = string(data)
	} else {
		end := len(field) - units*nd.ROVRUnit
		if end < 0 {
			return Target{}, ErrOption
		}
		t.ROVR, _ = nd.ROVRFromSlice(field[end:])
		field = field[:end]
	}

	if flags&targetFlagF != 0 {
		if len(field) < addrLen {
			return Target{}, ErrOption
		}
		t.Advertiser = readAddr(field)
	}
	var err error
	t.Prefix, err = readPrefix(field, int(data[targetOffBits]))
	return t, err
}

func (t *Target) parseDescriptor(data []byte) error {
	if len(data) != descriptorLen {
		return ErrOption
	}
	t.HasDescriptor, t.Descriptor = true, be.Uint32(data)
	return nil
}

func (t *Target) appendDescriptor(b []byte) []byte {
	if !t.HasDescriptor {
		return b
	}
	return be.AppendUint32(append(b, optDescriptor, descriptorLen), t.Descriptor)
}

func (t *Target) appendOption(b []byte) []byte {
	start := len(b)
	b = append(b, optTarget, 0)
	if t.Raw != "" {
		return finishOption(append(b, t.Raw...), start)
	}
	flags := flag(t.Advertiser.IsValid(), targetFlagF) | flag(t.Proxy, targetFlagX) |
		byte(t.Kind)<<targetShiftP&targetMaskP | t.ROVR.Units()
	b = append(b, flags, byte(t.Prefix.Bits()))
	if t.Advertiser.IsValid() {
		b = appendAddr(b, t.Advertiser)
	} else {
		b = appendPrefix(b, t.Prefix)
	}
	return finishOption(t.ROVR.Append(b), start)
}
