package fastpath_test

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/rig"
)

// messages are the upper layers that every flow carries. The empty datagram makes
// compressed frames that Ethernet would pad.
var messages = map[string]func(src, dst station) layer{
	"UDP":      udp,
	"emptyUDP": func(src, dst station) layer { return udpOf(src, dst, 0) },
	"TCP":      tcp,
	"ICMP":     echo,
}

func (u useCase) ends() (src, dst station) { return u.columns[0].at, u.columns[len(u.columns)-1].at }

func (u useCase) in(f form) rig.Config {
	c := f.Config
	c.Storing, c.TunnelToRoot, c.InlineToLeaves = u.config.Storing, u.config.TunnelToRoot, u.config.InlineToLeaves
	return c
}

// TestUseCases follows a packet through each of the tables of RFC 9008 §7 and §8.
func TestUseCases(t *testing.T) {
	t.Parallel()
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		for _, u := range useCases {
			for _, f := range allForms {
				t.Run(u.table+"/"+f.name, func(t *testing.T) {
					mesh := rig.Figure3.NewMesh(t, u.in(f), engine)
					for name, message := range messages {
						src, dst := u.ends()
						sent := ipv6(src, dst, 64, message(src, dst))
						steps := mesh.Send(src, sent)
						u.check(t, u.in(f), sent, steps)
						for _, step := range steps[1 : len(steps)-1] {
							if hasXDP && !step.InXDP {
								t.Errorf("%s reached Go at %v: %x", name, step.Station, step.In)
							}
						}
					}
				})
			}
		}
	})
}

func (u useCase) check(t *testing.T, c rig.Config, sent packet, steps []rig.Step) {
	t.Helper()
	src, dst := u.ends()
	got, want := arrival(t, steps, dst), dissectPacket(sent)
	if h := got.innermost(); h.Src != src.Addr || h.Dst != dst.Addr || got.Proto != want.Proto || !bytes.Equal(got.Message, want.Message) {
		t.Errorf("sent %+v\ngot %+v", want, got)
	}
	if len(steps) != len(u.columns) {
		t.Fatalf("the packet met %d stations, want %d", len(steps), len(u.columns))
	}

	w := watcher{numbered: strings.Contains(fmt.Sprint(u.columns), "RPI1")}
	for i, step := range steps {
		column := u.columns[i]
		if step.Station != column.at {
			t.Fatalf("station %d is %v, want %v", i, step.Station, column.at)
		}
		if column.in6LoRH != nil && c.Compress {
			column = *column.in6LoRH
		}
		next := got
		if i+1 < len(steps) {
			next = dissect(step.Frames[0].Data)
		}
		added, modified, removed, untouched := w.see(next)
		for _, row := range []struct {
			name, want string
			got        []string
		}{{"added", column.added, added}, {"modified", column.modified, modified}, {"removed", column.removed, removed}} {
			if slices.Sort(row.got); !slices.Equal(row.got, headerNames(row.want)) {
				t.Errorf("%v %s %q, want %q", step.Station, row.name, row.got, row.want)
			}
		}
		for _, name := range headerNames(column.untouched) {
			if !slices.Contains(untouched, name) {
				t.Errorf("%v left %q untouched, want %s", step.Station, untouched, name)
			}
		}
		if i+1 < len(steps) {
			checkLink(t, c, step.Station, steps[i+1].Station, step.Frames[0].Data, column.added != "")
		}
	}
	if !slices.EqualFunc(w.tunnelEnds, u.tunnels, func(a netip.Addr, s station) bool { return a == s.Addr }) {
		t.Errorf("tunnels led to %v, want %v", w.tunnelEnds, u.tunnels)
	}
}

func headerNames(cell string) []string {
	names := strings.FieldsFunc(cell, func(r rune) bool { return strings.ContainsRune(" ,()", r) })
	slices.Sort(names)
	return names
}

// checkLink checks the form of a frame and, between RPL nodes, its RPI (RFC 6550
// §11.2).
func checkLink(t *testing.T, c rig.Config, from, to station, frame []byte, isSource bool) {
	t.Helper()
	d, inMesh := dissect(frame), from.SpeaksRPL() && to.SpeaksRPL()
	if d.has6LoRH != (inMesh && c.Compress) {
		t.Errorf("%v to %v has a 6LoRH: %v", from, to, d.has6LoRH)
	}
	tag := 0
	if c.VLAN != 0 && from != X && to != X {
		tag = 4
	}
	isLoWPAN := bytes.Equal(frame[12+tag:][:2], spell("a0ed"))
	if isLoWPAN != (d.has6LoRH || c.LoWPAN && from.SpeaksRPL() && to != X) || isLoWPAN && len(frame) < 60 {
		t.Errorf("%v to %v is badly framed: %x", from, to, frame)
	}

	h := d.Headers[0]
	want := rplInfo{Instance: c.Instance}
	if to.Parent == from {
		want.Flags = down
	}
	if !isSource && to != X {
		want.Rank = from.DAGRank()
	}
	if (inMesh || to == X && h.RPI != nil) && (h.RPI == nil || *h.RPI != want || !d.has6LoRH && h.rpiType != 0x23) {
		t.Errorf("%v to %v has RPI %#x %+v, want %+v", from, to, h.rpiType, h.RPI, want)
	}
}

// A watcher follows the RPL artifacts of a packet, and names them as the tables do.
type watcher struct {
	numbered   bool
	rpis       []owner // in the order in which they came
	held       map[artifact]string
	tunnelEnds []netip.Addr
}

// An owner is one IPv6 header of a packet, for as long as that lasts.
type owner struct {
	src      netip.Addr
	isTunnel bool
}

type artifact struct {
	owner
	name string
}

// see compares a packet with the one before. Hop limits do not count, as in the RFC.
func (w *watcher) see(d dissection) (added, modified, removed, untouched []string) {
	now := map[artifact]string{}
	for i, h := range d.Headers {
		o := owner{h.Src, i < len(d.Headers)-1}
		if o.isTunnel {
			now[artifact{o, "IP6-IP6"}] = h.Dst.String()
			if w.held[artifact{o, "IP6-IP6"}] == "" {
				w.tunnelEnds = append(w.tunnelEnds, h.final())
			}
		}
		if h.RPI != nil {
			now[artifact{o, w.rpiName(o)}] = fmt.Sprint(*h.RPI)
		}
		// An SRH-6LoRH of one entry stands for a destination, or for what is left
		// of an RH3.
		if h.hasRH3 || h.hasSRH && (len(h.Ahead) > 0 || w.held[artifact{o, "RH3"}] != "") {
			now[artifact{o, "RH3"}] = fmt.Sprint(h.Ahead)
		}
	}
	for a, state := range now {
		switch before, ok := w.held[a]; {
		case !ok:
			added = append(added, a.name)
		case before != state:
			modified = append(modified, a.name)
		default:
			untouched = append(untouched, a.name)
		}
	}
	for a := range maps.Keys(w.held) {
		if _, ok := now[a]; !ok {
			removed = append(removed, a.name)
		}
	}
	w.held = now
	return added, modified, removed, untouched
}

func (w *watcher) rpiName(o owner) string {
	if !slices.Contains(w.rpis, o) {
		w.rpis = append(w.rpis, o)
	}
	if !w.numbered {
		return "RPI"
	}
	return fmt.Sprint("RPI", 1+slices.Index(w.rpis, o))
}
