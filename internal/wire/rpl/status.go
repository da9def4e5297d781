package rpl

import (
	"fmt"

	"rplfwd/internal/wire/nd"
)

// A Status is the RPL Status of an acknowledgement or a DCO (RFC 9010 §6.3).
type Status uint8

const (
	statusFlagU     = 0x80
	statusFlagA     = 0x40
	statusMaskValue = 0x3f
)

// Values of the RPL Status.
const (
	StatusAccepted       Status = 0
	StatusRejected       Status = statusFlagU                                        // unqualified
	StatusNoRoutingEntry Status = statusFlagU | 1                                    // RFC 9009 §5.3
	StatusMoved                 = statusFlagU | statusFlagA | Status(nd.StatusMoved) // RFC 9009 §4.2
)

// StatusFromND embeds an ND status: A is set, and U too unless it is success.
func StatusFromND(s nd.Status) Status {
	return Status(flag(s != nd.StatusSuccess, statusFlagU) | statusFlagA | byte(s)&statusMaskValue)
}

// Rejected reports whether the U flag is set.
func (s Status) Rejected() bool { return s&statusFlagU != 0 }

// ND returns the embedded ND status, if the A flag says that there is one.
func (s Status) ND() (status nd.Status, ok bool) {
	if s&statusFlagA == 0 {
		return 0, false
	}
	return nd.Status(s & statusMaskValue), true
}

func (s Status) String() string {
	verdict := "accepted"
	if s.Rejected() {
		verdict = "rejected"
	}
	switch status, isND := s.ND(); {
	case isND:
		return verdict + ": " + status.String()
	case s == StatusNoRoutingEntry:
		return verdict + ": No routing entry"
	case s&statusMaskValue != 0:
		return fmt.Sprintf("%s: RPL status %d", verdict, uint8(s&statusMaskValue))
	}
	return verdict
}
