package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"rplfwd/fastpath"
	"rplfwd/tables"
)

// A crew is the Go loop of some devices: a worker for each queue number, for all of
// them that have it. The devices of the start share one. One that comes later gets its
// own, so that the others do not notice; frames between crews go by packet sockets.
type crew struct {
	devices []*device
	workers []*fastpath.Worker
	running sync.WaitGroup
}

// crews is all the workers. Only the loop changes it, and others read under the lock.
type crews struct {
	mu  sync.Mutex
	all []*crew
	// What those that have ended had counted.
	counters tables.Counters
	losses   fastpath.Losses

	failed chan error
}

func (d *daemon) openWorkers() error {
	c := &d.plane.crews
	c.failed = make(chan error, 1)
	d.onClose(func() (err error) {
		for len(c.all) > 0 {
			err = errors.Join(err, c.dismiss(c.all[0]))
		}
		return err
	})
	d.addTask(func(ctx context.Context) error {
		select {
		case err := <-c.failed:
			return err
		case <-ctx.Done():
			return nil
		}
	})
	_, err := d.hire(d.devices)
	return err
}

// hire opens a crew, which has yet to be started.
func (d *daemon) hire(devices []*device) (*crew, error) {
	c, hired := &d.plane.crews, &crew{devices: slices.Clone(devices)}
	if err := d.openQueues(hired); err != nil {
		for _, w := range hired.workers {
			err = errors.Join(err, w.Close())
		}
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = append(c.all, hired)
	return hired, nil
}

func (d *daemon) openQueues(c *crew) error {
	for queue := 0; ; queue++ {
		var ifindexes []int
		for _, dev := range c.devices {
			if queue < dev.queues {
				ifindexes = append(ifindexes, dev.Index)
			}
		}
		if len(ifindexes) == 0 {
			return nil
		}
		worker, err := d.cfg.Tuning.NewWorker(d.tables, &d.sink, queue, ifindexes)
		if err != nil {
			return err
		}
		c.workers = append(c.workers, worker)
		for i, p := range d.ports {
			if !slices.Contains(ifindexes, p.device.Index) {
				continue
			}
			if err := d.plane.xdp.SetSocket(i, queue, worker.FD(p.device.Index)); err != nil {
				return fmt.Errorf("port %v: %w", p.Port, err)
			}
		}
	}
}

func (c *crews) start(one *crew) {
	for _, w := range one.workers {
		one.running.Go(func() {
			if err := w.Run(); err != nil {
				select {
				case c.failed <- err:
				default:
				}
			}
		})
	}
}

// dismiss stops and closes a crew, and keeps its counts.
func (c *crews) dismiss(one *crew) (err error) {
	for _, w := range one.workers {
		w.Stop()
	}
	one.running.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = slices.DeleteFunc(c.all, func(other *crew) bool { return other == one })
	for _, w := range one.workers {
		err = errors.Join(err, tally(w, &c.counters, &c.losses), w.Close())
	}
	return err
}

// release takes a device that has gone from its crew, and dismisses one that is left idle.
func (c *crews) release(dev *device) error {
	one := c.find(func(one *crew) bool { return slices.Contains(one.devices, dev) })
	if one == nil {
		return nil
	}
	if one.devices = slices.DeleteFunc(one.devices, func(other *device) bool { return other == dev }); len(one.devices) > 0 {
		return nil
	}
	return c.dismiss(one)
}

// employ starts a crew for a device that has come. If one still has a dead socket for
// the same index, it would send by that, so the new crew takes its place.
func (d *daemon) employ(dev *device) error {
	c := &d.plane.crews
	defer d.rewatch()
	if stale := c.find(func(one *crew) bool { return len(one.workers) > 0 && one.workers[0].FD(dev.Index) >= 0 }); stale != nil {
		err := c.dismiss(stale)
		successor, hireErr := d.hire(stale.devices)
		if err = errors.Join(err, hireErr); err != nil {
			select {
			case c.failed <- err: // Ports that worked have no Go loop now.
			default:
			}
			return err
		}
		c.start(successor)
	}
	hired, err := d.hire([]*device{dev})
	if err == nil {
		c.start(hired)
	}
	return err
}

func (c *crews) find(match func(*crew) bool) *crew {
	if i := slices.IndexFunc(c.all, match); i >= 0 {
		return c.all[i]
	}
	return nil
}

func (c *crews) workers() (all []*fastpath.Worker) {
	for _, one := range c.all {
		all = append(all, one.workers...)
	}
	return all
}

// totals returns the counts of all workers that there have been. Any goroutine may call it.
func (c *crews) totals() (_ *tables.Counters, _ fastpath.Losses, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	counters, losses := c.counters, c.losses
	for _, w := range c.workers() {
		err = errors.Join(err, tally(w, &counters, &losses))
	}
	return &counters, losses, err
}

func tally(w *fastpath.Worker, counters *tables.Counters, losses *fastpath.Losses) error {
	counters.Add(w.Counters())
	ring, err := w.RingLosses()
	losses.Receiving += ring.Receiving
	losses.Sending += ring.Sending
	losses.Buffers += ring.Buffers
	return err
}

// socketMode names the AF_XDP mode of a device: the worst of its queues'.
func (c *crews) socketMode(dev *device) string {
	if slices.ContainsFunc(c.workers(), func(w *fastpath.Worker) bool { return w.FD(dev.Index) >= 0 && !w.ZeroCopy() }) {
		return "copy"
	}
	return "zero-copy"
}
