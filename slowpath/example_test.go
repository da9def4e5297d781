package slowpath_test

import (
	"fmt"
	"log"
	"net/netip"
	"time"

	"rplfwd/slowpath"
	"rplfwd/tables"
)

// A cable is the Output of a node with one neighbour, which hears all that it sends. A
// node with more gives each Packet to its fast path.
type cable struct {
	name     string
	from     tables.Link
	inFlight []slowpath.Message
}

func (c *cable) Send(p slowpath.Packet) {
	// An Output must not call an Engine, so the packet waits.
	c.inFlight = append(c.inFlight, slowpath.Message{Packet: p.Data, From: c.from})
}

func (c *cable) Notify(n slowpath.Notice) {
	if n.Kind == slowpath.AddressUp {
		fmt.Println(c.name, "has", n.Addr)
	}
}

func (c *cable) deliver(to *slowpath.Engine) {
	for _, m := range c.inFlight {
		to.Receive(m)
	}
	c.inFlight = nil
}

// A host finds a root on its link, forms an address and registers it. Time is virtual, and
// leaps from one deadline to the next.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	start := func(n byte, cfg slowpath.Config) (*slowpath.Engine, *cable) {
		mac := tables.LinkAddrFrom([]byte{2, 5: n})
		cfg.Ports = []tables.Port{{Ifindex: 1, Addr: mac, MTU: 1500}}
		cfg.Seed = [32]byte{n} // A real node takes it from crypto/rand.
		t, err := tables.New(tables.Limits{Routes: 100, Paths: 10, Neighbors: 10}, 1)
		check(err)
		check(t.Writer().SetPorts(cfg.Ports))
		out := &cable{name: cfg.Role.String(), from: tables.Link{Addr: mac}}
		engine, err := slowpath.New(0, cfg, t.Writer(), out)
		check(err)
		return engine, out
	}
	root, down := start(1, slowpath.Config{Role: slowpath.RoleRoot, Instances: []slowpath.Instance{{
		Address: netip.MustParseAddr("2001:db8::1"), Prefix: netip.MustParsePrefix("2001:db8::/64"),
	}}})
	host, up := start(2, slowpath.Config{Role: slowpath.RoleHost})

	for now := time.Duration(0); now < time.Minute; {
		root.Advance(now)
		host.Advance(now)
		for len(down.inFlight)+len(up.inFlight) > 0 {
			down.deliver(host)
			up.deliver(root)
		}
		now = time.Minute
		for _, engine := range []*slowpath.Engine{root, host} {
			if deadline, ok := engine.Deadline(); ok {
				now = min(now, deadline)
			}
		}
	}

	routes, _ := root.Routes(0, 10)
	for _, r := range routes {
		fmt.Println("route to", r.Target, "via", r.Via)
	}

	// Output:
	// root has 2001:db8::1
	// host has 2001:db8::ff:fe00:2
	// route to 2001:db8::ff:fe00:2/128 via 2001:db8::1
}
