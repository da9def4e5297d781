package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"rplfwd/internal/capture"
	"rplfwd/internal/control"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

const (
	// heartbeat is how often an idle capture writes, to learn that its client has gone.
	heartbeat = 250 * time.Millisecond

	// capturePatience is how long a capture waits for the one before it to end.
	capturePatience = 2 * time.Second
)

// captures lets one capture run at a time, which is all that XDP has a ring for.
type captures struct {
	turn   chan struct{} // holds a token while one runs
	reader *tables.Reader

	id    string // of the one that runs
	end   context.CancelFunc
	queue *capture.Queue
}

func (c *captures) stop(id string) {
	if c.end != nil && c.id == id {
		c.end()
	}
}

// capture streams frames until the client stops it or goes.
func (d *daemon) capture(ctx context.Context, r control.Request, rows *control.Rows) error {
	filter, err := control.Decode[control.CaptureFilter](r)
	if err != nil {
		return err
	}
	queue, err := capture.NewQueue(filter, d.portNames())
	if err != nil {
		return err
	}
	c := &d.observers.captures
	if err := d.awaitTurn(ctx, c); err != nil {
		return err
	}
	defer func() { <-c.turn }()

	running, end := context.WithCancel(ctx)
	defer end()
	id := rand.Text()
	queue.Follow(c.reader)
	if err := d.do(ctx, func(*slowpath.Engine) error { c.id, c.end, c.queue = id, end, queue; d.rewatch(); return nil }); err != nil {
		return err
	}
	started, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		lost, err := d.plane.xdp.Capture(running, queue.Filter, func() { close(started) }, queue.Tap(control.SourceXDP))
		queue.AddLost(lost)
		ended <- errors.Join(err, d.do(ctx, func(*slowpath.Engine) error { c.queue = nil; d.rewatch(); return nil }))
	}()
	select {
	case err := <-ended:
		return err
	case <-started:
	}
	stream := captureStream{queue: queue, rows: rows, onFailure: end}
	stream.send(control.Batch{ID: id, Ports: queue.Ports})
	return stream.run(c.reader, ended)
}

func (d *daemon) awaitTurn(ctx context.Context, c *captures) error {
	err := d.do(ctx, func(*slowpath.Engine) error {
		if c.turn == nil {
			c.turn, c.reader = make(chan struct{}, 1), d.tables.NewReader()
		}
		return nil
	})
	if err != nil {
		return err
	}
	select {
	case c.turn <- struct{}{}:
		return nil
	case <-time.After(capturePatience):
		return errors.New("another capture is running, and only one can at a time")
	case <-ctx.Done():
		return errStopping
	}
}

// rewatch has every Forwarder show its frames to the capture that runs, or to none. It
// must run on the loop.
func (d *daemon) rewatch() {
	queue := d.observers.captures.queue
	tap := func(engine string) func(tables.Sighting) {
		if queue == nil {
			return nil
		}
		seen := queue.Tap(engine)
		return func(s tables.Sighting) { seen(time.Now(), s) }
	}
	for _, w := range d.plane.crews.workers() {
		w.Watch(tap(control.SourceAFXDP))
	}
	for _, r := range d.plane.radios {
		r.forwarder.Watch(tap(control.SourceLocal))
	}
	d.plane.fromHost.Watch(tap(control.SourceLocal))
	d.node.Watch(tap(control.SourceLocal))
}

// A captureStream writes to a client until that fails once.
type captureStream struct {
	queue     *capture.Queue
	rows      *control.Rows
	onFailure func()
	err       error
}

func (s *captureStream) send(b control.Batch) {
	if s.err != nil {
		return
	}
	if s.err = errors.Join(control.Send(s.rows, b), s.rows.Flush()); s.err != nil {
		s.onFailure()
	}
}

// run sends frames until the engines have ended, and then those that are left.
func (s *captureStream) run(t *tables.Reader, ended <-chan error) error {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	for {
		select {
		case <-s.queue.Waiting():
		case <-ticker.C:
			s.queue.Follow(t)
		case err := <-ended:
			for more := true; more; {
				b := s.queue.Take()
				s.send(b)
				more = len(b.Frames) > 0
			}
			return errors.Join(err, s.err)
		}
		s.send(s.queue.Take())
	}
}
