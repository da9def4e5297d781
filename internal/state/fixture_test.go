package state

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"rplfwd/internal/wire"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// The fixtures were left by two daemons, and must never be made again. The rows are what
// `rplfwd show` said before they stopped, with two minutes less of each lifetime.
var fixtures = []struct {
	name     string
	role     slowpath.Role
	number   byte
	identity string
	rows     []string
}{
	{"root", slowpath.RoleRoot, 2, "root\nuplink\nto-router", []string{
		"binding 2001:db8:1::ff:fe00:103 020000fffe000103 240 28m0s",
		"binding fe80::ff:fe00:103 020000fffe000103 240 28m0s",
		"rank 256 in version 240 of 2001:db8:1::1",
		"registry 2001:db8:1::ff:fe00:103 020000fffe000103 240 28m0s",
		"registry 2001:db8:1::ff:fe00:104 020000fffe000104 240 28m0s",
		"registry 2001:db8:1::ff:fe00:103 of ff03::8/128 3m0s",
		"registry 2001:db8:1::ff:fe00:103 of ff05::7/128 28m0s",
		"route 2001:db8:1::ff:fe00:103/128 by 2001:db8:1::1 241 28m0s",
		"route 2001:db8:1::ff:fe00:104/128 by 2001:db8:1::ff:fe00:103 240 29m0s",
		"router 2001:db8:1::ff:fe00:103 of ff03::8/128 3m0s",
		"router 2001:db8:1::ff:fe00:103 of ff05::7/128 29m0s",
	}},
	{"router", slowpath.RoleRouter, 3, "router\nto-root\nto-host\nto-plain", []string{
		"binding 2001:db8:1::ff:fe00:104 020000fffe000104 240 28m0s",
		"binding fe80::ff:fe00:104 020000fffe000104 240 28m0s",
		"mld fe80::ff:fe00:105 of ff03::8/128 2m30s",
		"rank 1024 in version 240 of 2001:db8:1::1",
		"subscriber fe80::ff:fe00:104 of ff02::1:ff00:104/128 28m0s",
		"subscriber fe80::ff:fe00:104 of ff05::7/128 28m0s",
	}},
}

type silence struct{}

func (silence) Send(slowpath.Packet)   {}
func (silence) Notify(slowpath.Notice) {}

func newEngine(t *testing.T, role slowpath.Role, number byte) *slowpath.Engine {
	cfg := slowpath.Config{Role: role, Instances: []slowpath.Instance{{}}}
	for port := range byte(3) {
		cfg.Ports = append(cfg.Ports, tables.Port{Addr: wire.LinkAddrFrom6([6]byte{2, 0, 0, port, 1, number}), MTU: 1500})
	}
	if role == slowpath.RoleRoot {
		cfg.Ports[0].Uplink = true
		cfg.Instances[0] = slowpath.Instance{Address: netip.MustParseAddr("2001:db8:1::1"), Prefix: netip.MustParsePrefix("2001:db8:1::/64")}
	}
	tab, err := tables.New(tables.Limits{Routes: 8, Paths: 8, Neighbors: 8, Groups: 8, Members: 8}, 1)
	must(t, err)
	e, err := slowpath.New(0, cfg, tab.Writer(), silence{})
	must(t, err)
	return e
}

func describe(e *slowpath.Engine) (rows []string) {
	const about = 30 * time.Second
	g := e.DODAGs()[0]
	rows = append(rows, fmt.Sprintf("rank %d in version %d of %v", g.Rank, g.Version, g.ID))
	routes, _ := e.Routes(0, 100)
	for _, r := range routes {
		rows = append(rows, fmt.Sprintf("route %v by %v %d %v", r.Target, r.Via, r.Sequence, r.Lifetime.Round(about)))
	}
	registrations, _ := e.Registrations(0, 100)
	for _, r := range registrations {
		if r.Kind != "own" {
			rows = append(rows, fmt.Sprintf("%s %v %s %d %v", r.Kind, r.Address, r.ROVR, r.TID, r.Lifetime.Round(about)))
		}
	}
	members, _ := e.Groups(0, 100)
	for _, m := range members {
		rows = append(rows, fmt.Sprintf("%s %v of %v %v", m.Kind, m.Address, m.Target, m.Lifetime.Round(about)))
	}
	slices.Sort(rows)
	return rows
}

func TestEveryFormatIsStillRead(t *testing.T) {
	for format := 1; format <= Format; format++ {
		for _, f := range fixtures {
			saved, err := load(fmt.Sprintf("testdata/format%d-%s", format, f.name))
			must(t, err)
			defer saved.Close()
			e := newEngine(t, f.role, f.number)
			_, dropped, err := e.Restore(slowpath.Past{
				Values: saved.Values, Clock: saved.last.clock, Age: 2 * time.Minute, Ports: []int{0, 1, 2}, Complete: saved.Complete,
			})
			if identity := string(saved.Value(0, 0)); err != nil || dropped > 0 || !saved.Complete || identity != f.identity {
				t.Errorf("format %d, %q: %v, %d dropped, complete: %v", format, identity, err, dropped, saved.Complete)
			}
			if diff := cmp.Diff(slices.Sorted(slices.Values(f.rows)), describe(e)); diff != "" {
				t.Errorf("format %d, %s:\n%s", format, f.name, diff)
			}
		}
	}
}
