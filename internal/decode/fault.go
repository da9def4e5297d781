package decode

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"rplfwd/internal/wire/ieee802154"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/internal/wire/zep"
)

// A Cause is why a frame cannot be read, or not to its end.
type Cause string

const (
	causeBadFCS      Cause = "bad_fcs"
	causeEncrypted   Cause = "encrypted"
	causeIncomplete  Cause = "incomplete"
	causeLimit       Cause = "limit"
	causeLinkType    Cause = "link_type"
	causeMalformed   Cause = "malformed"
	causeNoContext   Cause = "no_context"
	causeNoLinkAddr  Cause = "no_link_address"
	causeNoRoot      Cause = "no_root"
	causeTruncated   Cause = "truncated"
	causeUnsupported Cause = "unsupported"
)

var meanings = map[Cause]string{
	causeBadFCS:      "the frame check sequence is wrong; if the sniffer overwrites it, pass --ignore-fcs",
	causeEncrypted:   "802.15.4 security hides the payload",
	causeIncomplete:  "the fragment's datagram was never completed",
	causeLimit:       "too many headers, hops or options",
	causeLinkType:    "the link type is not Ethernet, Linux cooked, raw IP or 802.15.4",
	causeMalformed:   "a field has a value that it cannot have",
	causeNoContext:   "an address needs a context that is not known; pass --context",
	causeNoLinkAddr:  "an address derives from a link address that the capture lacks",
	causeNoRoot:      "a tunnel's end is the root, which is not known; pass --root",
	causeTruncated:   "the frame ends before its contents do",
	causeUnsupported: "an unknown frame type, dispatch or critical 6LoRH",
}

// A fault is an error with its cause.
type fault struct {
	cause  Cause
	detail string
}

func (f *fault) Error() string { return f.detail }

func (c Cause) fault() error { return &fault{c, meanings[c]} }

func cutShort(what string) error { return &fault{causeTruncated, what + " is cut short"} }

// faultOf gives a codec's error its cause.
func faultOf(err error) *fault {
	if f, ok := errors.AsType[*fault](err); ok {
		return f
	}
	is := func(targets ...error) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
	cause := causeMalformed
	switch {
	case is(ieee802154.ErrTruncated, zep.ErrTruncated, linkfrag.ErrTruncated, lowpan.ErrTruncated, nd.ErrTruncated, rpl.ErrTruncated, mld.ErrTruncated):
		cause = causeTruncated
	case is(ieee802154.ErrEncrypted):
		cause = causeEncrypted
	case is(ieee802154.ErrUnsupported, lowpan.ErrDispatch):
		cause = causeUnsupported
	case is(lowpan.ErrContext):
		cause = causeNoContext
	case is(lowpan.ErrLimit, lowpan.ErrRoom, nd.ErrTooManyOptions, rpl.ErrTooManyOptions):
		cause = causeLimit
	}
	return &fault{cause, err.Error()}
}

// Why a sound frame has no packet.
const (
	skipAck      = "ack"
	skipBeacon   = "beacon"
	skipCommand  = "mac_command"
	skipEmpty    = "empty"
	skipFragment = "fragment"
	skipOther    = "not_ipv6"
)

// A Summary counts each frame once: in Packets, NoPacket or Unreadable.
type Summary struct {
	Frames       int            `json:"frames"`
	Packets      int            `json:"packets"`
	BadChecksums int            `json:"bad_checksums"`
	NoPacket     map[string]int `json:"no_packet"`
	Unreadable   map[Cause]int  `json:"unreadable"`
}

// String returns a line of totals, and one for each cause.
func (s Summary) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "frames: %d, packets: %d, bad checksums: %d\n", s.Frames, s.Packets, s.BadChecksums)
	for _, why := range slices.Sorted(maps.Keys(s.NoPacket)) {
		fmt.Fprintf(&b, "no packet: %d %s\n", s.NoPacket[why], why)
	}
	for _, cause := range slices.Sorted(maps.Keys(s.Unreadable)) {
		fmt.Fprintf(&b, "unreadable: %d %s (%s)\n", s.Unreadable[cause], cause, meanings[cause])
	}
	return b.String()
}
