package lab

import (
	"errors"
	"runtime"

	"golang.org/x/sys/unix"
)

// PinToCPU keeps the calling goroutine on the n-th of the CPUs that the process may use,
// or on the last, until it calls unpin or ends.
func PinToCPU(n int) (unpin func() error, err error) {
	var all, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return nil, err
	}
	for cpu, left := 0, min(n, all.Count()-1); one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			if left--; left < 0 {
				one.Set(cpu)
			}
		}
	}
	runtime.LockOSThread()
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		runtime.UnlockOSThread()
		return nil, err
	}
	return func() error {
		defer runtime.UnlockOSThread()
		return unix.SchedSetaffinity(0, &all)
	}, nil
}

// OnCPU calls f on the CPU that PinToCPU picks.
func OnCPU(n int, f func() error) error {
	unpin, err := PinToCPU(n)
	if err != nil {
		return err
	}
	err = f()
	return errors.Join(err, unpin())
}
