package closedloop

import (
	"context"
	"fmt"
	"time"

	"rplfwd/bpf"
	"rplfwd/fastpath"
	"rplfwd/internal/lab"
	"rplfwd/tables"
)

// An Engine is what must forward a Flow's frames.
type Engine uint8

const (
	XDP      Engine = iota
	GoLoop          // with the setting engine = "afxdp"
	Handover        // the Go loop, because XDP leaves the flow to it
)

// A Router is a Flow's node in a Loop.
type Router struct {
	*Loop
	flow     Flow
	datapath *bpf.Datapath
	tables   *tables.Tables

	changes  int
	churning time.Duration
}

// Open puts the flow's node into a Loop.
func (f Flow) Open(engine Engine) (*Router, error) {
	r := &Router{flow: f.withDefaults()}
	tr, _, err := r.flow.traffic()
	if err != nil {
		return nil, err
	}
	_, err = open(tr, func(l *Loop) error {
		r.Loop = l
		if err := r.load(); err != nil || engine == XDP {
			return err
		}
		return r.startWorkers(engine == GoLoop)
	})
	return r, err
}

func sent(c *tables.Counters) uint64 {
	return c.Total(tables.ReasonForwarded) + c.Total(tables.ReasonCopied)
}

func (r *Router) load() (err error) {
	limits, node := r.flow.limits(), r.flow.nodeAt(r.flow.depth(), 0)
	if r.datapath, err = bpf.Load(limits); err != nil {
		return err
	}
	r.onClose(r.datapath.Close)
	if r.tables, err = tables.NewIn(r.datapath.Memory(), limits, 1); err != nil {
		return err
	}
	if err := r.flow.fill(r.tables.Writer(), node, r.ports); err != nil {
		return err
	}
	r.forwarded = func() (uint64, error) {
		counters, err := r.datapath.Counters()
		if err != nil {
			return 0, err
		}
		return sent(counters), nil
	}
	return r.device.Do(func() error {
		for _, ifindex := range r.ports {
			if mode, err := r.datapath.Attach(ifindex); err != nil {
				return err
			} else if mode != "native" {
				return fmt.Errorf("XDP runs in %s mode", mode)
			}
		}
		return r.datapath.SetPorts(r.flow.ports(node, r.ports))
	})
}

func (r *Router) startWorkers(allToGo bool) error {
	r.tables.Writer().SetOptions(tables.Options{Role: r.flow.nodeAt(r.flow.depth(), 0).role(), AllToGo: allToGo})
	workers := make([]*fastpath.Worker, r.traffic.queues)
	for queue := range workers {
		err := r.device.Do(func() (err error) {
			workers[queue], err = r.flow.Tuning.NewWorker(r.tables, new(frames), queue, r.ports[:])
			return err
		})
		if err != nil {
			return err
		}
		worker := workers[queue]
		r.onClose(worker.Close)
		r.runBeside(queue, worker.Run, worker.Stop)
		for port, ifindex := range r.ports {
			if err := r.datapath.SetSocket(port, queue, worker.FD(ifindex)); err != nil {
				return err
			}
		}
	}
	r.forwarded = func() (n uint64, _ error) {
		for _, worker := range workers {
			n += sent(worker.Counters())
		}
		return n, nil
	}
	return r.datapath.SetHandoverRate(0)
}

// Churn makes a root's routes change at a rate during each round, from another CPU. Each
// moves to a new copy of its path, so that a frame which met reused memory would come
// out with another leaf's router.
func (r *Router) Churn(perSecond int) {
	r.during = func(ctx context.Context) error {
		return lab.OnCPU(1, func() error { return r.churn(ctx, perSecond) })
	}
}

// ChangeRate returns the rate that Churn has reached.
func (r *Router) ChangeRate() float64 { return float64(r.changes) / r.churning.Seconds() }

func (r *Router) churn(ctx context.Context, perSecond int) error {
	w, start := r.tables.Writer(), time.Now()
	defer func() { r.churning += time.Since(start) }()
	perRouter := 1 + r.flow.Leaves/r.flow.Routers
	for ctx.Err() == nil {
		due := int((r.churning + time.Since(start)).Seconds() * float64(perSecond))
		for n := 0; r.changes < due && n < r.flow.Routers/2; n++ {
			if err := r.flow.routeTo(w, r.changes/perRouter%r.flow.Routers); err != nil {
				return err
			}
			r.changes += perRouter
		}
		// As in the daemon. The grace period also sets the pace.
		epoch, _ := w.Seal()
		if err := r.datapath.Synchronize(); err != nil {
			return err
		}
		r.tables.WaitForReaders()
		w.Reclaim(epoch)
	}
	return nil
}
