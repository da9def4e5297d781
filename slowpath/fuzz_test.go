package slowpath_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

var fuzzedModes = []uint8{1, 2, 3, 5}

// fuzzedMesh returns a small mesh with every role, settled. Its log has all that was sent.
func fuzzedMesh(t *testing.T, mode uint8) *rig {
	r, mop := newRig(t), fuzzedModes[int(mode)%len(fuzzedModes)]
	root := r.root()
	root.instance().MOP = mop
	router := r.router("router", root)
	r.add("leaf", slowpath.RoleLeaf, router)
	host := r.host("host", router)
	switch mop {
	case 3:
		host.cfg.Key = edwardsKey(1)
	case 5:
		r.registrarOf(root)
	}
	for _, s := range r.stations {
		s.limits = tables.Limits{Routes: 16, Paths: 8, Neighbors: 16, Groups: 8, Members: 16}
		s.boot()
	}
	r.must(host.Subscribe(meshPort, savedAnycast))
	r.must(host.Subscribe(meshPort, savedGroup))
	r.run(15 * time.Second)
	return r
}

// forSeeds gives each mode's mesh to a function that adds seeds. A rig wants a T, of which
// an F has none; the same mesh is made again under a real one for every input.
func forSeeds(add func(mode uint8, r *rig)) {
	for mode := range uint8(len(fuzzedModes)) {
		add(mode, fuzzedMesh(new(testing.T), mode))
	}
}

// A script is a series of messages, each with this before it.
type scriptStep struct {
	From, To       uint8 // stations
	Port, HopLimit uint8
	Tunnelled      bool
	Pause          uint8 // its square, in milliseconds
	Src, Dst       [wire.AddrLen]byte
	Len            uint8
}

func (r *rig) script(p *packet, to int) []byte {
	step := scriptStep{
		From: uint8(slices.Index(r.stations, p.from)), To: uint8(to), HopLimit: wire.IPv6(p.Data).HopLimit(),
		Pause: 10, Src: p.src.As16(), Dst: p.dst.As16(), Len: uint8(len(p.body)),
	}
	if p.from.addr == registrarAddr {
		step.Port = uplinkPort
	}
	b, err := binary.Append(nil, binary.BigEndian, step)
	r.must(err)
	return append(b, p.body...)
}

func (r *rig) play(script []byte) {
	const maxSteps = 8
	for range maxSteps {
		var step scriptStep
		n, err := binary.Decode(script, binary.BigEndian, &step)
		if err != nil {
			return
		}
		body := make([]byte, max(int(step.Len), wire.ICMPMinLen))
		script = script[n+copy(body, script[n:]):]
		from, to := r.stations[int(step.From)%len(r.stations)], r.stations[int(step.To)%len(r.stations)]
		to.Receive(slowpath.Message{
			Packet:    wire.ICMPPacket(netip.AddrFrom16(step.Src), netip.AddrFrom16(step.Dst), step.HopLimit, body),
			From:      tables.Link{Port: int(step.Port % 4), Addr: from.mac},
			Tunnelled: step.Tunnelled,
		})
		r.runCalmly(time.Duration(step.Pause) * time.Duration(step.Pause) * time.Millisecond)
	}
}

// runCalmly fails if the nodes talk without end. A DIO may ask for one every millisecond, and
// no more than that.
func (r *rig) runCalmly(d time.Duration) {
	const enough = 2000 // to keep an input quick
	for r.log = nil; d > 0 && len(r.log) < enough; d -= time.Second {
		before := len(r.log)
		if r.run(min(d, time.Second)); len(r.log)-before > 10_000*len(r.stations) {
			r.Fatalf("%d messages in a second, such as %v", len(r.log)-before, last(r, r.log))
		}
	}
}

// FuzzMessages gives any messages to the nodes of a working mesh. They must send only sound
// packets, which the rig checks, and be left with a state that can be shown, saved and restored.
func FuzzMessages(f *testing.F) {
	forSeeds(func(mode uint8, r *rig) {
		r.must(r.stations[0].GlobalRepair(0))
		_ = r.stations[len(r.stations)-1].RemoveRegistration(r.stations[3].addr) // The registrar's causes a DCO.
		r.run(time.Second)
		seen := map[string]bool{}
		for _, p := range slices.Backward(r.log) {
			to := slices.IndexFunc(r.stations, func(s *station) bool {
				_, near := s.ports[p.from]
				return s.has(p.dst) || s.linkLocal == p.dst || near && p.dst.IsMulticast()
			})
			if kind := p.kind(); to >= 0 && !seen[kind] {
				seen[kind] = true
				f.Add(mode, slices.Repeat(r.script(p, to), 2))
			}
		}
	})
	f.Fuzz(func(t *testing.T, mode uint8, script []byte) {
		r := fuzzedMesh(t, mode)
		r.play(script)
		r.runCalmly(10 * time.Second)
		for _, s := range r.stations {
			s.holdings()
			s.bootFrom(s.saveAll(), true)
		}
		r.runCalmly(2 * time.Second)
	})
}

// FuzzRestore changes or adds one record of a node's saved state. Whatever the node makes of
// that, it must run on, and what it saves next must be sound.
func FuzzRestore(f *testing.F) {
	forSeeds(func(mode uint8, r *rig) {
		for i, s := range r.stations {
			j, seen := s.saveAll(), map[uint32]bool{}
			for _, key := range j.keys() {
				if !seen[key[0]] && mode >= 2 {
					seen[key[0]] = true
					f.Add(mode, uint8(i), uint8(key[0]), uint8(key[1]), j[key])
				}
			}
		}
	})
	f.Fuzz(func(t *testing.T, mode, station, table, slot uint8, value []byte) {
		r := fuzzedMesh(t, mode)
		s := r.stations[int(station)%len(r.stations)]
		j := s.saveAll()
		j.Add(table, uint32(slot), value)
		s.boot()
		_, _, _ = s.Restore(s.past(j, mode&4 == 0)) // It may be well-formed or not.
		r.runCalmly(10 * time.Second)
		s.holdings()
		s.bootFrom(s.saveAll(), true)
	})
}
