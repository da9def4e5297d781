package demo

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
)

var (
	group   = netip.MustParseAddrPort("[ff05::7]:5007")
	service = netip.MustParseAddrPort("[2001:db8:1::53]:5053")
)

const (
	groupDatagrams = 50 // from each sender
	anycastFlows   = 40
)

func (d *demo) playMulticast(ctx context.Context) error {
	listeners, err := testbed.NewGroup(group, d.deep, d.near)
	if err != nil {
		return err
	}
	if err := listeners.Await(ctx, d.outside); err != nil {
		return err
	}
	d.say("  A socket on each of %s and %s has joined %v.", d.deep.Name(), d.near.Name(), group.Addr())
	for _, from := range []*testbed.Node{d.outside, d.near} {
		if err := listeners.Stream(ctx, from, groupDatagrams, datagramSize); err != nil {
			return err
		}
	}
	d.say("  %d datagrams each from %s and %s reached every other listener exactly once.", groupDatagrams, d.outside.Name(), d.near.Name())
	d.say("  The root sends a copy to each router with listeners. One datagram, on each link:\n")
	const size = 333 // that no other packet has
	if err := listeners.Stream(ctx, d.outside, 1, size); err != nil {
		return err
	}
	return d.printCopies(size)
}

// printCopies counts on each link the frames that end in a random payload of a size.
func (d *demo) printCopies(size int) error {
	if err := d.collect(); err != nil {
		return err
	}
	copies := map[*testbed.Node]int{}
	for _, f := range d.frames {
		if len(f.Data) > size && bytes.HasPrefix(f.Data[len(f.Data)-size:], []byte(testbed.RandomMark)) {
			copies[f.to]++
		}
	}
	table := d.table()
	for _, l := range d.links {
		n := copies[l.lower]
		fmt.Fprintf(table, "  %s → %s\t%d %s\n", l.upper.Name(), l.lower.Name(), n, map[bool]string{true: "copy", false: "copies"}[n == 1])
	}
	return table.Flush()
}

func (d *demo) playAnycast(ctx context.Context) error {
	if err := testbed.ServeAnycast(service, d.deep, d.near); err != nil {
		return err
	}
	err := testbed.Await(ctx, d.root, "aware of both anycast members", control.TopicGroups, func(all []control.Member) bool {
		routers := 0
		for _, m := range all {
			if m.Anycast && m.Kind == "router" {
				routers++
			}
		}
		return routers == 2
	})
	if err != nil {
		return err
	}
	flows := map[string]int{}
	for range anycastFlows {
		member, err := d.askThrice(ctx)
		if err != nil {
			return err
		}
		flows[member]++
	}
	d.say("\n  Both hosts answer to the anycast address %v. Each flow stayed with one of them:", service.Addr())
	d.say("  %s took %d and %s %d of %d flows from %s.",
		d.deep.Name(), flows[d.deep.Name()], d.near.Name(), flows[d.near.Name()], anycastFlows, d.outside.Name())
	return nil
}

// askThrice returns the member that a new flow reaches.
func (d *demo) askThrice(ctx context.Context) (first string, err error) {
	asker, err := testbed.NewAsker(d.outside, service)
	if err != nil {
		return "", err
	}
	for range 3 {
		member, err := asker.Ask(ctx)
		if err != nil {
			return "", err
		}
		if first != "" && member != first {
			return "", fmt.Errorf("an anycast flow has moved from %s to %s", first, member)
		}
		first = member
	}
	return first, nil
}
