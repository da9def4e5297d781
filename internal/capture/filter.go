package capture

import (
	"fmt"
	"slices"
	"strings"

	"rplfwd/internal/control"
	"rplfwd/tables"
)

// compile turns the names in a filter into the bits that the engines test. The last
// of ports is control.LocalPort.
func compile(f control.CaptureFilter, ports []string) (bits tables.Filter, err error) {
	for _, prefix := range f.Addresses {
		if !prefix.Addr().Is6() {
			return bits, fmt.Errorf("%v is no IPv6 address or prefix", prefix)
		}
	}
	if bits.Ports, err = portBits(f.Ports, ports); err != nil {
		return bits, err
	}
	bits.Reasons, err = reasonBits(f)
	return bits, err
}

func portBits(names, ports []string) (bits uint64, err error) {
	if len(names) == 0 {
		names = ports
	}
	for _, name := range names {
		switch i := slices.Index(ports, name); i {
		case -1:
			return 0, fmt.Errorf("there is no port %q; there are %s", name, strings.Join(ports, ", "))
		case len(ports) - 1:
			bits |= 1 << tables.HostPort
		default:
			bits |= 1 << i
		}
	}
	return bits, nil
}

// reasonBits leaves two reasons out unless they are named: what XDP hands over is seen
// again in the Go loop, and what is passed to Linux may be this very capture on its way
// to a remote terminal.
func reasonBits(f control.CaptureFilter) (bits uint64, err error) {
	if len(f.Reasons) == 0 && !f.Drops {
		return (1<<tables.NumReasons - 1) &^ (1<<tables.ReasonHandedOver | 1<<tables.ReasonPassed), nil
	}
	for reason := range tables.NumReasons {
		if f.Drops && reason.IsDrop() {
			bits |= 1 << reason
		}
	}
	for _, name := range f.Reasons {
		reason, known := control.ParseReason(name)
		if !known {
			return 0, fmt.Errorf("there is no reason %q; see rplfwd capture --help", name)
		}
		bits |= 1 << reason
	}
	return bits, nil
}
