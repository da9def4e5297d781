package bpf_test

import (
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/cilium/ebpf"

	"rplfwd/bpf"
	"rplfwd/tables"
)

// The program reads the very memory that a tables.Writer fills. Here it gets one frame in
// a test run, which comes by the loopback device and is sent nowhere; Attach would put it
// on a real one. Loading takes root.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	limits := tables.Limits{Routes: 100, Paths: 10, Neighbors: 10}
	d, err := bpf.Load(limits)
	check(err)
	defer d.Close()
	t, err := tables.NewIn(d.Memory(), limits, rand.Uint64())
	check(err)

	const loopback = 1
	t.Writer().SetOptions(tables.Options{Role: tables.RoleRouter})
	check(t.Writer().SetPorts([]tables.Port{{Ifindex: loopback, Addr: tables.LinkAddrFrom([]byte{2, 5: 1}), MTU: 1500}}))

	forAnother := []byte{0: 2, 5: 7, 12: 0x86, 13: 0xdd, 14: 0x60, 59: 0}
	_, err = d.Program().Run(&ebpf.RunOptions{Data: forAnother})
	check(err)
	counters, err := d.Counters()
	check(err)
	fmt.Println(tables.ReasonOtherHost, counters.Total(tables.ReasonOtherHost))
	// Output: other_host 1
}
