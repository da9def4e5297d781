package radio

import (
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
)

const (
	// maxStations bounds the stations that a port remembers.
	maxStations = 256

	// peerLifetime is how long a silent station's peer gets broadcasts. Trickle's defaults
	// (RFC 6550 §17) leave up to three and a half hours between two DIOs.
	peerLifetime = 4 * time.Hour
)

// A station is a neighbour that has been heard.
type station struct {
	addr  wire.LinkAddr
	peer  netip.AddrPort // that its last frame came from
	heard time.Time
	last  frameID
}

// A frameID tells a frame from its sender's others.
type frameID struct {
	sequence uint8
	checksum uint32
}

type stations struct {
	all   []station
	peers []netip.AddrPort // the result of peersFor
}

// find returns a station, for which the one that has been silent longest may make room.
func (s *stations) find(addr wire.LinkAddr) *station {
	oldest := 0
	for i := range s.all {
		if s.all[i].addr == addr {
			return &s.all[i]
		}
		if s.all[i].heard.Before(s.all[oldest].heard) {
			oldest = i
		}
	}
	if len(s.all) < maxStations {
		oldest, s.all = len(s.all), append(s.all, station{})
	}
	s.all[oldest] = station{addr: addr}
	return &s.all[oldest]
}

// peersFor returns the peer that a station was heard from, and for any other address
// every peer that has been heard lately, once. So a silent neighbour can be reached for
// as long as the slow path has a use for it. The result is valid until the next call.
func (s *stations) peersFor(now time.Time, addr wire.LinkAddr) []netip.AddrPort {
	s.peers = s.peers[:0]
	if i := slices.IndexFunc(s.all, func(one station) bool { return one.addr == addr }); i >= 0 {
		s.peers = append(s.peers, s.all[i].peer)
		return s.peers
	}
	for i := range s.all {
		if now.Sub(s.all[i].heard) < peerLifetime {
			s.peers = append(s.peers, s.all[i].peer)
		}
	}
	slices.SortFunc(s.peers, netip.AddrPort.Compare)
	return slices.Compact(s.peers)
}
