package daemon

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"rplfwd/slowpath"
)

// queueLen bounds each queue of received messages.
const queueLen = 4096

// A job runs on the loop's goroutine.
type job func(now time.Duration)

// A queue holds the jobs that packets cause. Who fills it never waits.
type queue struct {
	jobs chan job
	lost atomic.Uint64
}

// full counts a loss if there is no room. Asking first spares a flood the
// copying of packets that would only be dropped.
func (q *queue) full() bool {
	if len(q.jobs) < cap(q.jobs) {
		return false
	}
	q.lost.Add(1)
	return true
}

func (q *queue) offer(j job) {
	select {
	case q.jobs <- j:
	default:
		q.lost.Add(1)
	}
}

// loop drives the slow path. A select picks evenly among what is ready, so a
// flood in one queue delays the others and the timers by one job at a time.
func (d *daemon) loop(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	reclaimer := reclaimer{d: d}
	defer reclaimer.wait()
	for {
		var next job
		select {
		case next = <-d.sink.routing.jobs:
		case next = <-d.sink.discovery.jobs:
		case next = <-d.sink.incidents.jobs:
		case next = <-d.sink.commands:
		case <-timer.C:
			next = d.node.Tick
		case err := <-reclaimer.done:
			if err := reclaimer.finish(err); err != nil {
				return err
			}
			next = d.node.Tick
		case <-ctx.Done():
			return nil
		}
		next(d.now())
		d.keeper.poke()
		reclaimer.begin()
		if deadline, ok := d.node.Deadline(); ok {
			timer.Reset(deadline - d.now())
		} else {
			timer.Stop()
		}
	}
}

// do runs f on the loop's goroutine, and waits for it.
func (d *daemon) do(ctx context.Context, f func(*slowpath.Engine) error) error {
	result := make(chan error, 1)
	command := func(now time.Duration) {
		d.node.Do(now, func(e *slowpath.Engine) { result <- f(e) })
	}
	select {
	case d.sink.commands <- command:
		return <-result
	case <-ctx.Done():
		return errStopping
	}
}

// A reclaimer frees the table memory that no reader can hold any more. The wait
// for that takes milliseconds, so it has a goroutine of its own.
type reclaimer struct {
	d       *daemon
	done    chan error // nil unless a wait is under way
	reclaim func()
}

func (r *reclaimer) begin() {
	t, plane := r.d.tables, r.d.plane
	if t == nil || r.done != nil {
		return
	}
	if plane == nil {
		t.Writer().ReclaimAll() // The loop is the only reader.
		return
	}
	epoch, pending := t.Writer().Seal()
	if !pending {
		return
	}
	done := make(chan error, 1)
	r.done, r.reclaim = done, func() { t.Writer().Reclaim(epoch) }
	go func() {
		err := plane.xdp.Synchronize()
		t.WaitForReaders()
		done <- err
	}()
}

func (r *reclaimer) finish(err error) error {
	r.done = nil
	if err != nil {
		return fmt.Errorf("wait for XDP to leave old table entries: %w", err)
	}
	r.reclaim()
	return nil
}

func (r *reclaimer) wait() {
	if r.done == nil {
		return
	}
	if err := r.finish(<-r.done); err != nil {
		r.d.log.Warn("cleaning up", "error", err)
	}
}
