package bpf

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"rplfwd/tables"
)

// SetPorts lets the program replicate multicast to the mesh ports, whose devices are in
// the calling thread's network namespace. Without it, the Go loop makes every copy.
// Call it after Attach, and again whenever a port gets another device.
func (d *Datapath) SetPorts(ports []tables.Port) error {
	var native uint32
	for i, port := range ports {
		if d.attached[port.Ifindex].native {
			native |= 1 << i
		}
		// An uplink's frames may share a batch with the clones for another VLAN.
		if !slices.ContainsFunc(ports, func(p tables.Port) bool { return p.Ifindex == port.Ifindex && !p.Uplink }) || port.Ifindex <= 0 {
			continue
		}
		if err := d.objects.Devices.Put(uint32(i), d.device(port.Ifindex)); err != nil {
			return fmt.Errorf("port %d: %w", i, err)
		}
	}
	if err := d.buildLadders(ports); err != nil {
		return fmt.Errorf("preparing multicast: %w", err)
	}
	d.nativePorts = native
	return d.allowCloning()
}

// allowCloning does nothing before TakeOver.
func (d *Datapath) allowCloning() error {
	if d.waiting {
		return nil
	}
	return d.objects.NativePorts.Set(d.nativePorts)
}

// A device is the kernel's struct bpf_devmap_val.
type device struct{ Ifindex, Program uint32 }

func (d *Datapath) device(ifindex int) device {
	return device{uint32(ifindex), uint32(d.objects.FinishClone.FD())}
}

// buildLadders gives each mesh port its devmaps: see xdp/replicate.h.
func (d *Datapath) buildLadders(ports []tables.Port) error {
	var keys, rungs []uint32
	for i, port := range ports {
		for rung := 0; rung < len(d.fanOuts) && !port.Uplink && port.Ifindex > 0; rung++ {
			size := uint32(d.fanOuts[rung])
			m, err := ebpf.NewMap(&ebpf.MapSpec{Name: "rung", Type: ebpf.DevMap, KeySize: 4, ValueSize: 8, MaxEntries: size})
			if err != nil {
				return err
			}
			defer m.Close() // The ladder holds it by then.
			for entry := range size {
				if err := m.Put(entry, d.device(port.Ifindex)); err != nil {
					return err
				}
			}
			keys, rungs = append(keys, uint32(i*len(d.fanOuts)+rung)), append(rungs, uint32(m.FD()))
		}
	}
	if len(keys) == 0 {
		return nil
	}
	// Each update of a map of maps takes a grace period.
	_, err := d.objects.Ladders.BatchUpdate(keys, rungs, nil)
	return err
}
