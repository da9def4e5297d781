// Package export keeps what a root can reach in a kernel routing table, for a BGP daemon
// to announce.
//
// It holds no copy of the routes. It asks the slow path about each target that has changed,
// and where it has lost track it compares the slow path with the kernel, page by page.
//
// The routes lead into the TUN device. So they last as long as the node forwards, and
// Linux removes them with that device however the daemon has ended.
package export

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"rplfwd/internal/netdev"
	"rplfwd/internal/tun"
	"rplfwd/slowpath"
)

const (
	// maxWaiting bounds the changed targets that wait, and apart from those the routers.
	// Past it, the whole table is compared.
	maxWaiting = 1 << 16
	// pageLen is how many targets the slow path is asked about in one job.
	pageLen = 512
	// retryInterval separates attempts at changes that Linux has refused.
	retryInterval = 5 * time.Second
	// restFactor is how many times as long as a walk has taken the next must wait.
	restFactor = 3
)

// Options are the keys of [export].
type Options struct {
	Table int  // 0 exports nothing, and only removes what an earlier run has left
	Hosts bool // each /128 too
}

// A Mesh is the part of a slowpath.Engine that an Exporter reads.
type Mesh interface {
	Reaches(target netip.Prefix) bool
	DODAGs() []slowpath.DODAG
	Routes(from slowpath.Cursor, limit int) ([]slowpath.Route, slowpath.Cursor)
	Groups(from slowpath.Cursor, limit int) ([]slowpath.Member, slowpath.Cursor)
}

// A Visit calls f on the goroutine that owns the Mesh, and waits for it. It fails only
// when the daemon is stopping.
type Visit func(f func(Mesh)) error

// An Exporter writes one kernel table.
type Exporter struct {
	Options
	writer, lister *socket
	removed        *netdev.Signal // somebody else has removed a route of ours
	wake           chan struct{}

	// These belong to the Mesh's goroutine.
	targets []netip.Prefix
	routers map[netip.Addr]bool
	lost    bool // track of the changes

	// These belong to Run.
	walk      *walk // nil unless one is under way
	walkOwed  bool  // once the rest is over
	restUntil time.Time
	refusal   error // the first since the last comparison began
	changes   []change
}

// Open returns an Exporter of routes into the device with an index. It changes nothing yet.
func Open(options Options, device int) (_ *Exporter, err error) {
	x := &Exporter{Options: options, removed: netdev.NewSignal(), wake: make(chan struct{}, 1), lost: true}
	defer func() {
		if err != nil {
			x.Close()
		}
	}()
	if x.writer, err = openSocket(device); err != nil {
		return nil, err
	}
	if x.lister, err = openSocket(device); err != nil {
		return nil, err
	}
	self, err := x.writer.portID()
	if err == nil && options.Table != 0 {
		err = x.removed.SubscribeToRemovals(tun.RouteProtocol, self)
	}
	return x, err
}

// Close leaves the routes as they are.
func (x *Exporter) Close() {
	x.removed.Close()
	x.writer.close()
	x.lister.close()
}

// Changed is for slowpath.Engine.WatchTargets.
func (x *Exporter) Changed(target netip.Prefix, isRouter bool) {
	switch {
	case !target.IsValid(), len(x.targets) == maxWaiting, len(x.routers) == maxWaiting:
		x.lost = true
	case x.covers(target):
		x.targets = append(x.targets, target)
	case !isRouter:
		return
	}
	if isRouter && !x.lost {
		if x.routers == nil {
			x.routers = map[netip.Addr]bool{}
		}
		x.routers[target.Addr()] = true
	}
	select {
	case x.wake <- struct{}{}:
	default:
	}
}

func (x *Exporter) covers(target netip.Prefix) bool {
	return x.Table != 0 && (x.Hosts || !target.IsSingleIP())
}

// Run keeps the table up to date until ctx ends. It calls report when Linux begins to refuse
// changes, and with nil when the table is right again.
func (x *Exporter) Run(ctx context.Context, visit Visit, report func(error)) error {
	failing := false
	for {
		busy, compared, err := x.step(visit)
		if err != nil {
			return err
		}
		if failing != (x.refusal != nil) && (compared || !failing) {
			failing = !failing
			report(x.refusal)
		}
		if busy {
			continue
		}
		var rested <-chan time.Time
		if x.walkOwed || x.refusal != nil {
			rested = time.After(time.Until(x.restUntil))
		}
		select {
		case <-x.wake:
		case <-rested:
		case <-x.removed.Changed():
			err = visit(func(Mesh) { x.lost = true })
		case <-ctx.Done():
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// step writes a page of the changed targets and one of the walk, so that neither holds up the
// other. It reports whether there is more to do now, and whether it has ended a comparison.
func (x *Exporter) step(visit Visit) (busy, compared bool, err error) {
	x.changes = x.changes[:0]
	if err := visit(func(m Mesh) { busy = x.gather(m) }); err != nil {
		return false, false, err
	}
	x.write()
	w := x.walk
	if w == nil || !w.isDone() {
		return busy, false, nil
	}
	if w.whole {
		err = x.purge(visit, maxWaiting)
	}
	x.walk, x.restUntil = nil, time.Now().Add(restFactor*time.Since(w.began))
	if x.refusal != nil {
		x.restUntil = time.Now().Add(retryInterval)
	}
	return true, w.whole, err
}

func (x *Exporter) gather(m Mesh) (busy bool) {
	examine := func(target netip.Prefix) {
		if x.covers(target) {
			x.changes = append(x.changes, change{route{uint32(x.Table), target}, m.Reaches(target)})
		}
	}
	page := x.targets[:min(len(x.targets), pageLen)]
	for _, target := range page {
		examine(target)
	}
	if x.targets = x.targets[len(page):]; len(x.targets) == 0 {
		x.targets = nil
	}
	whole := x.lost || x.refusal != nil
	x.walkOwed = whole || len(x.routers) > 0
	if x.walk == nil && x.walkOwed && !time.Now().Before(x.restUntil) {
		x.walk = &walk{whole: whole, routers: x.routers, began: time.Now()}
		x.lost, x.routers, x.refusal = false, nil, nil
		if x.Table == 0 {
			x.walk.stage = atEnd
		}
	}
	if x.walk != nil {
		x.walk.advance(m, examine)
	}
	return len(x.targets) > 0 || x.walk != nil
}

func (x *Exporter) write() {
	if err := x.writer.apply(x.changes); x.refusal == nil {
		x.refusal = err
	}
}

// purge removes the routes that should not be in the kernel. Changed targets wait meanwhile,
// since each route that is added sends Linux's listing back to the start of the table. It then
// skips as many routes as it has given, and so too many if some have gone. So up to limit
// removals wait for its end, and past that it is repeated.
func (x *Exporter) purge(visit Visit, limit int) error {
	x.changes = nil
	flush := func() { x.write(); x.changes = nil }
	for again := true; again; again = again && x.refusal == nil {
		again = false
		err := x.lister.list(func(routes []route) error {
			err := visit(func(m Mesh) {
				for _, r := range routes {
					if r.table != uint32(x.Table) || !x.covers(r.target) || !m.Reaches(r.target) {
						x.changes = append(x.changes, change{route: r})
					}
				}
			})
			if len(x.changes) >= limit {
				flush()
				again = true
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("list the exported routes: %w", err)
		}
		flush()
	}
	return nil
}
