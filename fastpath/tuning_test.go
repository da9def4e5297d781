package fastpath_test

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
)

func TestWorkerRunsOnItsCPU(t *testing.T) {
	var allowed unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	r := wireRoot(t, nonStoring, 1)
	open := func(cpus ...int) (w *fastpath.Worker, err error) {
		err = r.ns.Do(func() error {
			w, err = fastpath.Tuning{CPUs: cpus}.NewWorker(r.tables, r.sunk, 0, []int{r.ports[rig.UplinkPort].Ifindex})
			return err
		})
		return w, err
	}
	if _, err := open(100_000); err == nil || !strings.Contains(err.Error(), "CPU 100000") {
		t.Errorf("a CPU that does not exist got %v", err)
	}
	w, err := open(cpu, 100_000)
	must(t, err)
	defer w.Close()
	w.Stop()
	must(t, w.Run())
	if must(t, unix.SchedGetaffinity(0, &allowed)); allowed.Count() != 1 || !allowed.IsSet(cpu) {
		t.Errorf("the Worker ran on %d CPUs", allowed.Count())
	}
}
