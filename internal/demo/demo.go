// Package demo builds a small mesh in namespaces, sends traffic through it, and
// tells what happened.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"rplfwd/internal/testbed"
)

// timeLimit leaves time to clean up within 30 seconds.
const timeLimit = 27 * time.Second

// What is sent between each pair of hosts, in each round.
const (
	pings        = 10
	datagrams    = 100 // each way
	datagramSize = 200
	transferSize = 128 << 10 // each way
)

// Options says how to run the demo.
type Options struct {
	Binary string // the rplfwd that the nodes run
	Out    io.Writer
	Keep   bool   // leave the mesh up until the context ends
	Pcap   string // where to write every frame, if anywhere
}

type demo struct {
	Options
	*mesh
}

// Run runs the demo, and removes all that it made. It fails if a packet is lost.
func Run(ctx context.Context, options Options) (err error) {
	net, err := testbed.New(options.Binary)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, net.Close()) }()
	d := &demo{Options: options}
	d.say("Building a mesh in network namespaces, with an rplfwd process in each of its nodes.")
	if d.mesh, err = build(net); err != nil {
		return err
	}
	limited, cancel := context.WithTimeoutCause(ctx, timeLimit, fmt.Errorf("gave up after %v", timeLimit))
	defer cancel()
	if err = d.play(limited); ctx.Err() != nil {
		return errors.New("interrupted; the mesh is removed")
	}
	if d.Pcap != "" {
		err = errors.Join(err, d.writePcap(d.Pcap)) // It is most use after a failure.
	}
	if err != nil || !d.Keep {
		return err
	}
	return d.keep(ctx)
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.Out, format+"\n", args...) }

func (d *demo) play(ctx context.Context) error {
	began := time.Now()
	if err := d.Start(ctx); err != nil {
		return err
	}
	d.say("\nThe DODAG formed by itself in %.1f s. The root's routes:\n", time.Since(began).Seconds())
	if err := d.printTree(ctx); err != nil {
		return err
	}
	for _, compress := range []bool{false, true} {
		if err := d.SetCompression(ctx, d.root, compress); err != nil {
			return err
		}
		d.say("\n== Compression %s ==\n", map[bool]string{false: "off: RFC 9008 headers", true: "on: RFC 8138 headers"}[compress])
		for _, engine := range []string{"afxdp", "xdp"} {
			if err := d.round(ctx, engine); err != nil {
				return err
			}
		}
		if err := d.printJourney(ctx); err != nil {
			return err
		}
	}
	d.say("\n== Multicast and anycast: RFC 9685 ==\n")
	if err := d.playMulticast(ctx); err != nil {
		return err
	}
	if err := d.playAnycast(ctx); err != nil {
		return err
	}
	d.say("\n== Packets forwarded ==\n")
	if err := d.printCounts(ctx); err != nil {
		return err
	}
	if err := d.awaitArrivals(ctx); err != nil {
		return err
	}
	d.say("\nNothing was lost: all %d packets that the hosts sent each other arrived.", d.tally.sent)
	return nil
}

// round sends all kinds of traffic, with one engine in every node.
func (d *demo) round(ctx context.Context, engine string) error {
	if err := d.SetEngine(ctx, engine); err != nil {
		return err
	}
	for _, from := range []*testbed.Node{d.outside, d.near} {
		if err := exchange(ctx, from, d.deep); err != nil {
			return fmt.Errorf("engine %s: %w", engine, err)
		}
		d.say("  engine %-5s  %7s ⇄ %s:  %d pings, %d UDP datagrams, %d KiB of verified TCP",
			engine, from.Name(), d.deep.Name(), pings, 2*datagrams, 2*transferSize>>10)
	}
	return nil
}

func exchange(ctx context.Context, from, to *testbed.Node) error {
	if err := testbed.Ping(ctx, from, to.Addr, pings, 56); err != nil {
		return err
	}
	flow, err := testbed.NewFlow(from, to)
	if err != nil {
		return err
	}
	for _, f := range []*testbed.Flow{flow, flow.Reverse()} {
		if err := f.Stream(ctx, datagrams, datagramSize); err != nil {
			return err
		}
	}
	return testbed.Transfer(ctx, from, to, transferSize)
}

func (d *demo) keep(ctx context.Context) error {
	prefix := fmt.Sprintf("rplfwd-%d-", os.Getpid())
	for _, node := range d.Nodes {
		if err := node.Publish(prefix + node.Name()); err != nil {
			return err
		}
	}
	d.say("\nThe mesh stays up until Ctrl-C. Each node is a namespace %sNAME. As root, try:\n", prefix)
	d.say("  ip netns exec %s%s ping %v", prefix, d.outside.Name(), d.deep.Addr)
	d.say("  %s show routes --socket %s", d.Binary, d.root.Control)
	d.say("  %s set compression off --socket %s", d.Binary, d.root.Control)
	<-ctx.Done()
	return nil
}
