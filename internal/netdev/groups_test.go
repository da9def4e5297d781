package netdev_test

import (
	"net/netip"
	"testing"

	"rplfwd/internal/lab"
	"rplfwd/internal/netdev"
)

// These are more than one socket can hold with net.core.optmem_max at 128 KiB.
func TestManyGroupsAreJoinedSeenAndLeft(t *testing.T) {
	p := newPair(t, lab.End{})
	var watch *netdev.GroupWatch
	must(t, p.near.Do(func() (err error) { watch, err = netdev.WatchGroups(); return err }))
	defer watch.Close()
	var memberships netdev.Memberships
	defer memberships.Close()

	site := netip.MustParsePrefix("ff05::/16")
	for _, count := range []int{3000, 7, 0} {
		groups := map[netip.Addr]bool{}
		for group := site.Addr().Next(); len(groups) < count; group = group.Next() {
			groups[group] = true
		}
		must(t, p.near.Do(func() error { return memberships.Set(p.device.Index, groups) }))
		if !watch.Wait(p.ctx.Done()) {
			t.Fatal("no change was signalled")
		}
		joined, err := watch.Read()
		must(t, err)
		for _, group := range joined[p.device.Index] {
			if site.Contains(group) && !groups[group] {
				t.Fatalf("%v has not been left", group)
			}
			delete(groups, group)
		}
		if len(groups) > 0 {
			t.Fatalf("%d of %d groups are missing", len(groups), count)
		}
	}
}
