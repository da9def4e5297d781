package config

import (
	"cmp"
	"slices"

	"golang.org/x/sys/unix"

	"rplfwd/slowpath"
	"rplfwd/tables"
)

// defaultPaths bounds the default of limits.paths. Each path has room for a
// header, and most of a large mesh's targets are leaves, which need none.
const defaultPaths = 65536

func (c *Config) checkPorts(d *document) {
	const ports place = "/port"
	if len(c.Ports) > tables.MaxPorts {
		d.fail(ports.index(tables.MaxPorts), "there can be %d ports at most", tables.MaxPorts)
		return
	}
	for i, p := range c.Ports {
		at := ports.index(i)
		switch {
		case p.Name == "":
			d.fail(at.key("name"), "missing; give the interface's name")
		case slices.ContainsFunc(c.Ports[:i], func(q Port) bool { return q.Name == p.Name && q.VLAN == p.VLAN }):
			d.fail(at.key("name"), "%v is listed twice", p)
		case p.Uplink && c.role()&(root|registrar) == 0:
			d.fail(at.key("side"), "a %v has no uplink; its way out is its parent", c.role())
		case p.Uplink && p.Drained:
			d.fail(at.key("drained"), "%v", errUplinkDrained)
		case p.LoWPAN && (p.Uplink || c.role()&rplNodes == 0):
			d.fail(at.key("framing"), `must be "ipv6" where Linux itself talks on the port`)
		}
	}
	if len(d.errors) == 0 && c.role() != registrar && !slices.ContainsFunc(c.Ports, func(p Port) bool { return !p.Uplink }) {
		d.fail(ports, `a %v needs a [[port]] with side = "mesh"`, c.role())
	}
}

func (c *Config) checkInstances(d *document) {
	const array place = "/instance"
	instances := c.Signalling.Instances
	switch {
	case len(instances) == 0 && c.role() == root:
		d.fail(array, "a root needs an [[instance]] with an address and a prefix")
	case len(instances) == 0 && c.role()&rplNodes != 0:
		c.Signalling.Instances = []slowpath.Instance{{ID: 0}}
	case len(instances) > 1 && c.role() == host:
		d.fail(array.index(1), "a host can name only one instance")
	case len(instances) > tables.MaxInstances:
		d.fail(array.index(tables.MaxInstances), "there can be %d instances at most", tables.MaxInstances)
		return
	}
	for i, in := range instances {
		at := array.index(i)
		switch {
		case slices.ContainsFunc(instances[:i], func(other slowpath.Instance) bool { return other.ID == in.ID }):
			d.fail(at.key("id"), "instance %d is listed twice", in.ID)
		case c.role() != root:
		case in.Mixed != slowpath.MixedIngress && !c.mixes(i):
			d.fail(at.key("multicast"), "%v", errNotMixed)
		case !in.Address.IsValid():
			d.fail(at.key("address"), "missing; a root needs one, as its DODAGID")
		case !in.Prefix.IsValid():
			d.fail(at.key("prefix"), "missing; a root needs the prefix of its mesh")
		case !in.Prefix.Contains(in.Address):
			d.fail(at.key("address"), "%v is not within the prefix %v", in.Address, in.Prefix)
		}
	}
}

func (c *Config) checkExport(d *document) {
	const at place = "/export/table"
	_, present := d.root["export"]
	switch table := c.Export.Table; {
	case present && table == 0:
		d.fail(at, "missing; give the number of a kernel routing table, such as 100")
	case table >= unix.RT_TABLE_COMPAT && table <= unix.RT_TABLE_LOCAL:
		d.fail(at, "tables %d to %d are Linux's own; give another, such as 100", unix.RT_TABLE_COMPAT, unix.RT_TABLE_LOCAL)
	}
}

// finish fills in the defaults, and leaves the last word to the slow path.
func (c *Config) finish(d *document) {
	if c.role() == registrar && len(c.Signalling.Peers) == 0 {
		d.fail("/registration/peers", "missing; a registrar answers only these prefixes, so list those of its meshes")
		return
	}
	c.Signalling = c.Signalling.WithDefaults()
	c.Signalling.NoSLAAC = c.role() == host // Its Linux forms the addresses.
	c.paths = cmp.Or(c.paths, min(c.Signalling.Limits.Routes, defaultPaths))
	c.Forwarding.Role = map[roles]tables.Role{
		root: tables.RoleRoot, router: tables.RoleRouter, leaf: tables.RoleLeaf, host: tables.RoleHost,
	}[c.role()]

	if _, err := c.TableLimits().Size(); err != nil {
		d.fail("/limits", "%v", err)
	}
	trial := c.Signalling
	for _, p := range c.Ports {
		trial.Ports = append(trial.Ports, tables.Port{Uplink: p.Uplink})
	}
	if err := trial.Validate(); err != nil {
		d.fail("", "%v", err)
	}
}
