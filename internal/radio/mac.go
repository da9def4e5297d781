package radio

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/zep"
	"rplfwd/tables"
)

// A mac is all of a Port but its socket, clock and lock.
type mac struct {
	cfg      Config
	tables   *tables.Reader
	transmit func(datagram []byte, to netip.AddrPort) error

	stations    stations
	reassembler *linkfrag.Reassembler
	expander    Expander
	counts      [numEvents]uint64

	sequence  uint32 // of frames
	datagrams uint32 // ZEP's sequence number
	tag       uint16

	frameMem    [zep.MaxFrameLen]byte
	datagramMem [zep.HeaderLen + zep.MaxFrameLen]byte
	plain       Expander // holds a packet that is sent less compressed than it came
}

func newMAC(cfg Config, t *tables.Tables, transmit func([]byte, netip.AddrPort) error) *mac {
	return &mac{
		cfg: cfg, tables: t.NewReader(), transmit: transmit,
		reassembler: linkfrag.NewReassembler(cfg.Reassemblies, cfg.ReassemblyTimeout),
	}
}

// An event is what became of a datagram that came, or of a packet that was to go.
type event uint8

const (
	frameReceived event = iota
	otherPeer
	notZEP
	otherChannel
	badFCS
	malformed
	notData
	otherPAN
	otherHost
	badSource
	secured
	repeated
	meshUnder
	badFragment

	frameSent
	sendFailed
	noPeer
	unsendable

	numEvents
)

var eventNames = [numEvents]string{
	frameReceived: "frames_received", otherPeer: "other_peer", notZEP: "not_zep", otherChannel: "other_channel",
	badFCS: "bad_fcs", malformed: "malformed_frame", notData: "not_data", otherPAN: "other_pan", otherHost: "other_station",
	badSource: "bad_frame_source", secured: "secured", repeated: "repeated", meshUnder: "mesh_under", badFragment: "bad_fragment",
	frameSent: "frames_sent", sendFailed: "send_failed", noPeer: "no_peer", unsendable: "unsendable",
}

// A Counter is a count since the port was opened.
type Counter struct {
	Name  string
	Count uint64
}

func (m *mac) counters(now time.Time) (all []Counter) {
	for e, count := range m.counts {
		all = append(all, Counter{eventNames[e], count})
	}
	m.reassembler.Expire(now)
	lost := m.reassembler.Losses
	return append(all,
		Counter{"fragments_timed_out", lost.TimedOut},
		Counter{"fragments_evicted", lost.Evicted},
		Counter{"fragments_overlapped", lost.Overlapped})
}
