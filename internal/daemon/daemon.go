// Package daemon wires the forwarding engines, the slow path and Linux together.
//
// One goroutine, the loop, owns the slow path and writes the tables. Every other
// goroutine is a task that waits on one thing, such as a queue of a port, the TUN
// or netlink, and reaches the slow path only by giving the loop a job.
package daemon

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/mirror"
	"rplfwd/internal/netdev"
	"rplfwd/internal/node"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

type daemon struct {
	cfg   *config.Config // as it was at the start
	log   *slog.Logger
	start time.Time

	standby  bool // see standby.go
	succeeds bool // the root was a standby until now

	logLevel   slog.LevelVar
	reloading  sync.Mutex
	meshGroups *meshGroups

	tasks   []func(context.Context) error
	closers []func() error

	monitor *netdev.Monitor
	ports   []port
	devices []*device      // those that are present
	mirror  *mirror.Source // nil but at a root
	tables  *tables.Tables // nil at a registrar
	plane   *dataPlane     // nil at a host or registrar
	sink    sink

	observers observers
	keeper    keeper

	// These belong to the loop.
	node    *node.Node
	options tables.Options
	routers []portAddress  // that serve a host
	file    *config.Config // as it was last loaded
	live    *config.Config // the same, with what has been set since
}

// Run is the daemon. When ctx ends it saves its state and returns nil. If it has
// pins, XDP forwards on; if not, it takes leave of the mesh and leaves nothing.
// SIGHUP reloads the file. The level of log is ignored: that is a setting.
func Run(ctx context.Context, cfg *config.Config, log *slog.Logger) error {
	defer TightenCollector(cfg)()
	d := newDaemon(cfg, log)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	if err := checkKernel(cfg.Signalling.Role, kernelRelease()); err != nil {
		return err
	}
	if err := awaitIdentity(ctx, cfg, d.log); err != nil || ctx.Err() != nil {
		return explainRefusal(err, cfg.Signalling.Role)
	}
	// The socket comes first, to find a second daemon before it touches a port.
	// Clients wait in its backlog until all is open.
	server, err := control.Listen(cfg.Socket)
	if err != nil {
		return explainRefusal(err, cfg.Signalling.Role)
	}
	defer server.Close()
	if d.standby, err = startsAsStandby(cfg); err != nil {
		return explainRefusal(err, cfg.Signalling.Role)
	}
	for {
		if err := d.run(ctx, server, hangups); !errors.Is(err, control.ErrHandOver) {
			return err
		}
		next := newDaemon(d.file, log)
		next.standby, next.succeeds = !d.standby, d.standby
		d = next
	}
}

// run returns control.ErrHandOver when a root is to become a standby, or to stop being one.
func (d *daemon) run(ctx context.Context, server *control.Server, hangups <-chan os.Signal) error {
	defer d.close()
	role, open, state := d.cfg.Signalling.Role, d.open, "running"
	if d.live = d.cfg.AsStandby(d.standby); d.standby {
		open, state = d.standBy, "standing by"
	}
	if err := open(); err != nil {
		return explainRefusal(err, role)
	}
	d.serve(server)
	d.addTask(func(ctx context.Context) error { return d.reloadOn(ctx, hangups) })
	d.addTask(d.announceRun)
	d.log.Info(state, "role", role, "socket", d.cfg.Socket)
	err := d.runTasks(ctx)
	if errors.Is(err, control.ErrHandOver) && !d.standby {
		d.plane.pinned = false // so that it takes leave, and the nodes turn to its successor at once
	}
	return err
}

func newDaemon(cfg *config.Config, log *slog.Logger) *daemon {
	d := &daemon{cfg: cfg, file: cfg, live: cfg, start: time.Now(), options: cfg.Forwarding, meshGroups: newMeshGroups()}
	d.logLevel.Set(cfg.LogLevel)
	d.log = limitLog(log, &d.logLevel)
	d.sink.init(d)
	return d
}

func (d *daemon) open() error {
	steps := []func() error{d.findPorts}
	switch d.cfg.Signalling.Role {
	case slowpath.RoleRoot:
		steps = append(steps, d.openRelay, d.openDataPlane, d.mirrorLinux)
	case slowpath.RoleRouter, slowpath.RoleLeaf:
		steps = append(steps, d.openDataPlane)
	case slowpath.RoleHost:
		steps = append(steps, d.openHost)
	case slowpath.RoleRegistrar:
		steps = append(steps, d.openRegistrar, d.openRelay)
	}
	for _, step := range append(steps, d.lockState, d.restoreSettings, d.openGroups, d.startNode, d.openExport, d.openMetrics, d.takeOver) {
		if err := step(); err != nil {
			return err
		}
	}
	for _, dev := range d.allDevices() {
		d.onClose(dev.release)
	}
	d.addTask(d.followLinks)
	if d.plane != nil {
		d.plane.crews.start(d.plane.crews.all[0])
	}
	return nil
}

func (d *daemon) serve(server *control.Server) {
	d.addTask(func(ctx context.Context) error {
		if server.Serve(ctx, d.answer) {
			return control.ErrHandOver
		}
		return nil
	})
}

func (d *daemon) startNode() (err error) {
	cfg := d.live.Signalling
	rand.Read(cfg.Seed[:])
	if d.tables != nil {
		cfg.Ports = d.tablePorts()
	}
	if d.node, err = node.New(d.now(), cfg, d.tables, &d.sink); err != nil {
		return err
	}
	if d.restore(); d.succeeds {
		if err := d.node.Engine().TakeOver(); err != nil {
			return err
		}
	}
	for i := range cfg.Ports {
		if !d.ports[i].device.latest.Up {
			d.node.Do(d.now(), func(e *slowpath.Engine) { e.SetPortUp(i, false) })
			d.log.Info("link is down", "port", d.ports[i].Port)
		}
	}
	d.node.Do(d.now(), d.drainPorts)
	d.addTask(d.loop)
	return nil
}

// runTasks runs all tasks until ctx ends or one fails.
func (d *daemon) runTasks(ctx context.Context) error {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var tasks sync.WaitGroup
	for _, task := range d.tasks {
		tasks.Go(func() { stop(task(running)) })
	}
	tasks.Wait()
	if ctx.Err() == nil {
		return context.Cause(running)
	}
	d.log.Info("stopped")
	return nil
}

// addTask adds a goroutine to those that start once all is open. It must run
// until its context ends; an error that it returns after that is ignored.
func (d *daemon) addTask(task func(context.Context) error) { d.tasks = append(d.tasks, task) }

// onClose adds something to undo, once no task runs.
func (d *daemon) onClose(undo func() error) { d.closers = append(d.closers, undo) }

func (d *daemon) close() {
	for _, undo := range slices.Backward(d.closers) {
		if err := undo(); err != nil {
			d.log.Warn("cleaning up", "error", err)
		}
	}
}

func (d *daemon) now() time.Duration { return time.Since(d.start) }

func randomSeed() uint64 {
	var seed [8]byte
	rand.Read(seed[:])
	return binary.NativeEndian.Uint64(seed[:])
}
