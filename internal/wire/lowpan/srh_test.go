package lowpan

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"rplfwd/internal/wire"
)

func popped(r Route) Route {
	r = slices.Clone(r)
	at, n := r.Pop()
	return slices.Delete(r, at, at+n)
}

func hopsOf(r Route, reference wire.Addr) []wire.Addr {
	hops, _ := r.Append(make([]wire.Addr, 0, wire.MaxRouteLen), reference)
	return hops
}

func routeOf(hops []wire.Addr, reference wire.Addr) Route {
	b := make([]byte, maxHeadersLen)
	return b[:PutRoute(b, hops, reference)]
}

// RFC 8138 Appendix A.3, Figures 22 to 25.
func TestAppendixLifeCycle(t *testing.T) {
	received := []struct{ route, node string }{
		{"8003 aaaaaaaaaaaaaaaa 8001 bbbb 8102 cccccccc dddddddd", "2001:db8::aaaa:aaaa:aaaa:aaaa"},
		{"8003 aaaaaaaaaaaabbbb 8102 cccccccc dddddddd", "2001:db8::aaaa:aaaa:aaaa:bbbb"},
		{"8003 aaaaaaaacccccccc 8002 dddddddd", "2001:db8::aaaa:aaaa:cccc:cccc"},
		{"8003 aaaaaaaadddddddd", "2001:db8::aaaa:aaaa:dddd:dddd"},
	}
	route := Route(hex(received[0].route))
	for _, want := range received {
		if !bytes.Equal(route, hex(want.route)) || route.First(addr(root)) != addr(want.node) {
			t.Fatalf("%s receives %x, want %s", want.node, route, want.route)
		}
		route = popped(route)
	}
	if len(route) != 0 {
		t.Errorf("%x is left", route)
	}
}

// RFC 8138 §5.5.
func TestPoppingRules(t *testing.T) {
	for _, c := range []struct{ name, before, after string }{
		{"several entries", "8101 0a0a 0b0b 8000 0c", "8001 0b0b 8000 0c"},
		{"the last header", "8001 0a0a", ""},
		{"an equal type follows", "8001 0a0a 8101 0b0b 0c0c", "8101 0b0b 0c0c"},
		{"a greater type follows", "8000 0a 8101 0b0b 0c0c", "8101 0b0b 0c0c"},
		{"a lesser type follows", "8001 0a0a 8100 0b 0c", "8001 0a0b 8000 0c"},
	} {
		if got := popped(hex(c.before)); !bytes.Equal(got, hex(c.after)) {
			t.Errorf("%s: got %x, want %s", c.name, got, c.after)
		}
	}
}

// RFC 8138 §5.1 and §5.5, where each type is shorter than the one before.
func TestAllFiveTypes(t *testing.T) {
	route := Route(hex("8004 fd001111111111111111111111111111 8003 2222222222222222 8002 33333333 8001 4444 8100 55 66"))
	var want []wire.Addr
	for _, iid := range []string{
		"1111:1111:1111:1111", "2222:2222:2222:2222", "2222:2222:3333:3333", "2222:2222:3333:4444", "2222:2222:3333:4455", "2222:2222:3333:4466",
	} {
		want = append(want, addr("fd00:1111:1111:1111:"+iid))
	}
	if got := hopsOf(route, addr(root)); !slices.Equal(got, want) {
		t.Errorf("the hops are %v", got)
	}
	if got := popped(route); !bytes.Equal(got, hex("8004 fd001111111111112222222222222222 8003 2222222233333333 8002 33334444 8001 4455 8000 66")) {
		t.Errorf("popped to %x", got)
	}
}

func TestThirtyTwoHopsToAHeader(t *testing.T) {
	hops := slices.Repeat([]wire.Addr{addr(mesh + "2")}, 33)
	if got := routeOf(hops, addr(root)); !bytes.Equal(got, hex("9f00", strings.Repeat("02", 32), "8000 02")) {
		t.Errorf("got %x", got)
	}
}

// drawRoute returns headers of any types, and the hops that they stand for.
func drawRoute(t *rapid.T, reference wire.Addr, maxHops int) (r Route, hops []wire.Addr) {
	hop := reference.Netip().AsSlice()
	for left := rapid.IntRange(1, maxHops).Draw(t, "hops"); left > 0; {
		srhType, count := rapid.IntRange(0, 4).Draw(t, "type"), rapid.IntRange(1, min(left, 32)).Draw(t, "count")
		r, left = append(r, 0x80|byte(count-1), byte(srhType)), left-count
		for range count {
			entry := rapid.SliceOfN(rapid.Byte(), 1<<srhType, 1<<srhType).Draw(t, "entry")
			copy(hop[len(hop)-len(entry):], entry)
			r, hops = append(r, entry...), append(hops, wire.ReadAddr(hop))
		}
	}
	return r, hops
}

func TestPoppingVisitsEveryHop(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		reference := addr(root)
		route, hops := drawRoute(t, reference, wire.MaxRouteLen)
		for ; len(hops) > 0; route, hops = popped(route), hops[1:] {
			second, more := route.Second(hops[0])
			if !slices.Equal(hopsOf(route, reference), hops) || route.First(reference) != hops[0] ||
				more != (len(hops) > 1) || more && second != hops[1] || !route.HasOnly(len(hops)) || route.HasOnly(len(hops)-1) {
				t.Fatalf("%x is not %v", route, hops)
			}
		}
		if len(route) != 0 {
			t.Fatalf("%x is left", route)
		}
	})
}

// shortest tries every type for every hop, and returns the least size. size and
// count describe the header that is open.
func shortest(hops []wire.Addr, reference wire.Addr, size, count int, known map[[3]int]int) int {
	state := [3]int{len(hops), size, count}
	if best, ok := known[state]; ok || len(hops) == 0 {
		return best
	}
	best := 1 << 30
	for _, n := range []int{1, 2, 4, 8, 16} {
		if !bytes.Equal(hops[0].Netip().AsSlice()[:16-n], reference.Netip().AsSlice()[:16-n]) {
			continue
		}
		best = min(best, 2+n+shortest(hops[1:], hops[0], n, 1, known))
		if n == size && count < 32 {
			best = min(best, n+shortest(hops[1:], hops[0], n, count+1, known))
		}
	}
	known[state] = best
	return best
}

func TestShortestRoute(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		_, hops := drawRoute(t, addr(root), wire.MaxRouteLen)
		route, want := routeOf(hops, addr(root)), shortest(hops, addr(root), 0, 0, map[[3]int]int{})
		if len(route) != want || !slices.Equal(hopsOf(route, addr(root)), hops) {
			t.Fatalf("%v became %x; %d bytes would do", hops, route, want)
		}
	})
}
