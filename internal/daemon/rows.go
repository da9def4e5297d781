package daemon

import (
	"fmt"
	"time"

	"rplfwd/internal/control"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// status must run on the loop.
func (d *daemon) status(s slowpath.Status) control.Status {
	status := control.Status{
		Role:          s.Role.String(),
		Ready:         s.Ready,
		UptimeSeconds: int64(d.now() / time.Second),
		Registrar:     s.Registrar,
		Ports:         make([]control.Port, len(d.ports)),
		Tables:        d.usage(s),
	}
	for i, p := range d.ports {
		status.Ports[i] = d.portRow(p)
		status.Ports[i].Drained = d.live.Ports[i].Drained
	}
	if d.plane != nil {
		status.Ready = s.Ready && d.plane.linux.settled()
		status.Engine, status.TUN = pick(d.options.AllToGo, "afxdp", "xdp"), d.cfg.TUN
	}
	return status
}

// usage lists the tables that the node's role fills.
func (d *daemon) usage(s slowpath.Status) []control.Usage {
	limits, usage := d.cfg.Signalling.Limits, []control.Usage{}
	add := func(name string, used, limit int) {
		usage = append(usage, control.Usage{Name: name, Used: used, Limit: limit})
	}
	if s.Role == slowpath.RoleRoot || s.Role == slowpath.RoleRouter {
		add("routes", s.Routes, limits.Routes)
		add("paths", d.tables.Usage().Paths, d.cfg.TableLimits().Paths)
		add("registrations", s.Registrations, limits.Registrations)
		add("subscriptions", s.Subscriptions, limits.Subscriptions)
	}
	if s.Role == slowpath.RoleRegistrar || s.Role == slowpath.RoleRoot && !d.cfg.Signalling.Registrar.IsValid() {
		add("registry", s.Registry, limits.Registry)
	}
	if d.plane != nil {
		add("neighbors", s.Neighbors, limits.Neighbors)
		add("groups", s.Groups, limits.Groups)
		add("members", s.Members, limits.Members)
	}
	return usage
}

func (d *daemon) portRow(p port) control.Port {
	dev := p.device
	row := control.Port{
		Name:    p.String(),
		Side:    pick(p.Uplink, "uplink", "mesh"),
		Framing: pick(p.LoWPAN, "lowpan", "ipv6"),
		Up:      dev.latest.Up,
		MAC:     dev.MAC.String(),
		MTU:     dev.latest.MTU,
	}
	if row.Absent = !dev.present(); row.Absent {
		row.MAC = ""
	} else if p.ZEP {
		row.Framing, row.GoOnly = "zep", true
	} else if d.plane != nil {
		row.Queues, row.XDP, row.AFXDP, row.GoOnly = dev.queues, dev.xdpMode, d.plane.crews.socketMode(dev), d.goOnly(dev)
	}
	return row
}

func pick(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func (d *daemon) link(l tables.Link) control.Link {
	if !l.Addr.IsValid() {
		return control.Link{}
	}
	return control.Link{Port: d.ports[l.Port].String(), LinkAddr: l.Addr.String()}
}

func (d *daemon) dodagRow(g slowpath.DODAG) control.DODAG {
	row := control.DODAG{
		Instance: g.Instance, Joined: g.Joined, Reachable: g.Reachable,
		ID: g.ID, Address: g.Address, Prefix: g.Prefix, Parent: g.Parent,
		Version: g.Version, Rank: g.Rank, MOP: g.MOP, DTSN: g.DTSN, Objective: g.Objective.String(),
		Compression: g.Compression, Proxy: g.Proxy, Multicast: g.Multicast,
		Candidates: make([]control.Candidate, len(g.Candidates)),
	}
	if g.RPIType != 0 {
		row.RPIType = fmt.Sprintf("%#x", g.RPIType)
	}
	for i, c := range g.Candidates {
		row.Candidates[i] = control.Candidate{
			LinkLocal: c.LinkLocal, Address: c.Address, Link: d.link(c.Link), Rank: c.Rank, ETX: c.ETX, Preferred: c.Preferred,
		}
	}
	return row
}

func (d *daemon) neighborRow(n slowpath.Neighbor) control.Neighbor {
	return control.Neighbor{Address: n.Address, Link: d.link(n.Link), Kind: n.Kind, State: n.State}
}

func routeRow(r slowpath.Route) control.Route {
	return control.Route{
		Instance: r.Instance, Target: r.Target, Via: r.Via, Alternates: r.Alternates, External: r.External,
		Sequence: r.Sequence, LifetimeSeconds: seconds(r.Lifetime), Reachable: r.Reachable, Hops: r.Hops,
	}
}

func (d *daemon) registrationRow(r slowpath.Registration) control.Registration {
	return control.Registration{
		Address: r.Address, Kind: r.Kind, State: r.State, ROVR: r.ROVR, TID: r.TID, LifetimeSeconds: seconds(r.Lifetime),
		Routed: r.Routed, Validated: r.Validated, Instance: r.Instance, Link: d.link(r.Link), Router: r.Router,
	}
}

func (d *daemon) memberRow(m slowpath.Member) control.Member {
	return control.Member{
		Target: m.Target, Anycast: m.Anycast, Kind: m.Kind, Instance: m.Instance, Address: m.Address, Link: d.link(m.Link),
		ROVR: m.ROVR, TID: m.TID, LifetimeSeconds: seconds(m.Lifetime), State: m.State, Routed: m.Routed, Validated: m.Validated,
	}
}

func seconds(lifetime time.Duration) *int64 {
	if lifetime == slowpath.Forever {
		return nil
	}
	return new(int64(lifetime / time.Second))
}

func messageCounterRow(c slowpath.Counter) control.Counter {
	return control.Counter{Source: c.Direction, Name: c.Message, Detail: c.Detail, Count: c.Count}
}
