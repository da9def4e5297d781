package daemon

import (
	"context"
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// register fills a registrar with 2001:db8:1::1 and the addresses after it.
func register(d *daemon, addresses uint64) {
	router, own := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	for i := range addresses {
		// An EDAR with a 64-bit ROVR, for one hour (RFC 8505 §4.2).
		edar := binary.BigEndian.AppendUint64([]byte{nd.TypeDAR, 1, 0, 0, 0, 240, 0, 60}, i+1)
		edar = binary.BigEndian.AppendUint64(append(edar, 0x20, 1, 0xd, 0xb8, 0, 1, 0, 0), i+1)
		d.node.InputICMP(d.now(), router, own, edar)
	}
}

func listRegistrations(ctx context.Context, filter netip.Prefix, each func(control.Registration) error) error {
	return control.Call(ctx, "s", control.Request{Command: control.CommandShow, Key: string(control.TopicRegistrations), Filter: filter}, each)
}

func TestLongTablesComeWholeOrFiltered(t *testing.T) {
	const addresses = 3*pageLen + 1
	d, start := newRegistrar(t)
	register(d, addresses)
	ctx := start()
	for filter, want := range map[string]int{"": addresses, "2001:db8:1::500/120": 256, "2001:db8:1::601/128": 1, "2001:db8:2::/64": 0} {
		rows, distinct := 0, map[netip.Addr]bool{}
		prefix, _ := netip.ParsePrefix(filter)
		must(t, listRegistrations(ctx, prefix, func(r control.Registration) error {
			rows, distinct[r.Address] = rows+1, true
			return nil
		}))
		if rows != want || len(distinct) != want {
			t.Errorf("%q: %d rows for %d addresses, want %d", filter, rows, len(distinct), want)
		}
	}
}

func TestAStalledReaderHoldsNothingUp(t *testing.T) {
	const addresses = 10_000 // whose rows overflow the socket's buffers
	d, start := newRegistrar(t)
	register(d, addresses)
	ctx, rows := start(), 0
	must(t, listRegistrations(ctx, netip.Prefix{}, func(control.Registration) error {
		if rows++; rows > 1 {
			return nil
		}
		for range addresses / pageLen * 10 {
			must(t, d.do(ctx, func(*slowpath.Engine) error { return nil }))
		}
		return nil
	}))
	if rows != addresses {
		t.Errorf("%d rows came", rows)
	}
}

// BenchmarkShowAMillionRows also reports the longest that another job waits meanwhile.
func BenchmarkShowAMillionRows(b *testing.B) {
	const addresses = 1_000_000
	d, start := newRegistrar(b)
	register(d, addresses)
	ctx := start()
	var longest time.Duration
	for b.Loop() {
		rows, done := 0, make(chan error, 1)
		go func() {
			done <- listRegistrations(ctx, netip.Prefix{}, func(control.Registration) error { rows++; return nil })
		}()
		for len(done) == 0 {
			time.Sleep(time.Millisecond)
			began := time.Now()
			must(b, d.do(ctx, func(*slowpath.Engine) error { return nil }))
			longest = max(longest, time.Since(began))
		}
		if must(b, <-done); rows != addresses {
			b.Fatalf("%d rows came", rows)
		}
	}
	b.ReportMetric(float64(longest)/float64(time.Millisecond), "ms-longest-wait")
}
