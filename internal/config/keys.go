package config

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/export"
	"rplfwd/slowpath"
)

// maxEntries bounds every limit.
const maxEntries = 1 << 24

// A key is one name in a table of the file.
type key struct {
	name  string
	roles roles // that may have it
	read  reader
}

// roles is a set of [slowpath.Role].
type roles uint8

const (
	root      roles = 1 << slowpath.RoleRoot
	router    roles = 1 << slowpath.RoleRouter
	leaf      roles = 1 << slowpath.RoleLeaf
	host      roles = 1 << slowpath.RoleHost
	registrar roles = 1 << slowpath.RoleRegistrar

	rplNodes  = root | router | leaf
	meshNodes = rplNodes | host
	everyone  = meshNodes | registrar
)

func (set roles) String() string {
	var names []string
	for role := slowpath.RoleRoot; role <= slowpath.RoleRegistrar; role++ {
		if set&(1<<role) != 0 {
			names = append(names, role.String())
		}
	}
	return either(names)
}

func (c *Config) role() roles { return 1 << c.Signalling.Role }

var parseRole = choice(map[string]slowpath.Role{
	"root": slowpath.RoleRoot, "router": slowpath.RoleRouter, "leaf": slowpath.RoleLeaf,
	"host": slowpath.RoleHost, "registrar": slowpath.RoleRegistrar,
})

// readRole comes first, because the role decides which keys there can be.
func (c *Config) readRole(d *document) {
	const at place = "/role"
	value, ok := d.root["role"]
	if slip := nearest("role", slices.Sorted(maps.Keys(d.root))); !ok && slip != "" {
		d.fail(place("").key(slip), "unknown key; did you mean role?")
	} else if !ok {
		d.fail(at, "missing; begin the file with role = \"root\", or another of %v", everyone&^root)
	} else if err := parsed(&c.Signalling.Role, parseRole)(at, value); err != nil {
		d.fail(at, "%v", err)
	}
}

func (c *Config) readKeys(d *document) { d.readTable("", d.root, c.role(), c.topKeys(d)) }

func (c *Config) topKeys(d *document) []key {
	return []key{
		{"role", everyone, parsed(&c.Signalling.Role, parseRole)},
		{"engine", everyone, parsed(&c.Forwarding.AllToGo, choice(engines))},
		{"active", root, negated(&c.Standby)},
		{"socket", everyone, parsed(&c.Socket, parseSocketPath)},
		{"state_dir", everyone, parsed(&c.StateDir, parsePath)},
		{"pin_dir", everyone, parsed(&c.PinDir, parsePath)},
		{"tun", rplNodes, parsed(&c.TUN, parseInterface)},
		{"log_level", everyone, parsed(&c.LogLevel, choice(logLevels))},
		{"log_format", everyone, parsed(&c.LogJSON, choice(map[string]bool{"text": false, "json": true}))},
		{"metrics", everyone, parsed(&c.Metrics, parseListenAddress)},
		{"port", everyone, tableArray(d, c.role(), &c.Ports, portKeys)},
		{"instance", meshNodes, tableArray(d, c.role(), &c.Signalling.Instances, instanceKeys)},
		{"forwarding", rplNodes, table(d, c.role(), c.forwardingKeys())},
		{"registration", everyone, table(d, c.role(), c.registrationKeys())},
		{"subscription", meshNodes, table(d, c.role(), c.subscriptionKeys())},
		{"group", everyone &^ leaf, tableArray(d, c.role(), &c.groups, groupKeys)},
		{"timers", everyone, table(d, c.role(), timerKeys(&c.Signalling.Timers))},
		{"limits", everyone, table(d, c.role(), c.limitKeys())},
		{"tuning", rplNodes, table(d, c.role(), tuningKeys(&c.Tuning))},
		{"export", root, table(d, c.role(), exportKeys(&c.Export))},
	}
}

func exportKeys(o *export.Options) []key {
	return []key{
		{"table", everyone, integer(&o.Table, 1, math.MaxInt32)},
		{"hosts", everyone, boolean(&o.Hosts)},
	}
}

func portKeys(p *Port) []key {
	return append([]key{
		{"name", everyone, parsed(&p.Name, parseInterface)},
		{"side", everyone, parsed(&p.Uplink, choice(map[string]bool{"mesh": false, "uplink": true}))},
		{"framing", everyone, framing(p)},
		{"vlan", rplNodes, integer(&p.VLAN, 1, 4094)},
		{"drained", rplNodes, boolean(&p.Drained)},
	}, radioKeys(&p.Radio)...)
}

func instanceKeys(in *slowpath.Instance) []key {
	objectives := map[string]slowpath.Objective{"of0": slowpath.OF0, "mrhof": slowpath.MRHOF}
	return []key{
		{"id", meshNodes, integer(&in.ID, 0, 127)},
		{"address", meshNodes, parsed(&in.Address, parseAddress)},
		{"external", rplNodes, list(&in.External, parsePrefix)},
		{"multicast", rplNodes, parsed(&in.Mixed, choice(mixedModes))},
		{"full_rank", rplNodes, boolean(&in.FullRank)},
		{"inline_headers", root | router, boolean(&in.InlineHeaders)},
		{"omit_rovr", router | leaf, boolean(&in.OmitROVR)},
		{"force_rpi_0x23", router | leaf, boolean(&in.ForceRPI23)},
		{"prefix", root, parsed(&in.Prefix, parsePrefix)},
		{"mop", root, mode(&in.MOP)},
		{"compression", root, boolean(&in.Compression)},
		{"rpi_type", root, rpiType(&in.RPIType)},
		{"objective", root, parsed(&in.Objective, choice(objectives))},
		{"proxy", root, negated(&in.NoProxy)},
		{"preference", root, integer(&in.Preference, 0, 7)},
		{"dio_interval_min", root, integer(&in.DIOIntervalMin, 1, 30)},
		{"dio_interval_doublings", root, integer(&in.DIOIntervalDoublings, 1, 30)},
		{"dio_redundancy", root, integer(&in.DIORedundancy, 1, math.MaxUint8)},
		{"min_hop_rank_increase", root, integer(&in.MinHopRankIncrease, 1, math.MaxInt16)},
		{"max_rank_increase", root, integer(&in.MaxRankIncrease, 1, math.MaxUint16)},
		{"default_lifetime", root, integer(&in.DefaultLifetime, 1, math.MaxUint8)},
		{"lifetime_unit", root, integer(&in.LifetimeUnit, 1, math.MaxUint16)},
	}
}

func (c *Config) forwardingKeys() []key {
	o := &c.Forwarding
	return []key{
		{"tunnel_to_root", router | leaf, boolean(&o.TunnelToRoot)},
		{"inline_to_leaves", root, boolean(&o.InlineToLeaves)},
		{"tunnels_from_outside", root, boolean(&o.TunnelsFromOutside)},
	}
}

func (c *Config) registrationKeys() []key {
	s := &c.Signalling
	return []key{
		{"registrar", root, parsed(&s.Registrar, parseAddress)},
		{"peers", root | registrar, list(&s.Peers, parseAddressOrPrefix)},
		{"reserved", root | registrar, list(&s.Reserved, parseAddressOrPrefix)},
		{"lifetime", router | leaf | host, duration(&s.RegistrationLifetime, time.Minute, math.MaxUint16*time.Minute)},
		{"routers", host, integer(&s.Routers, 1, 16)},
		{"apnd_key", router | leaf | host, parsed(&s.Key, LoadPrivateKey)},
		{"require_apnd", root | router, boolean(&s.RequireAPND)},
	}
}

func timerKeys(t *slowpath.Timers) []key {
	timer := func(to *time.Duration) reader { return duration(to, time.Millisecond, time.Hour) }
	return []key{
		{"retransmit", everyone, timer(&t.Retransmit)},
		{"probe", everyone, timer(&t.Probe)},
		{"dao_delay", everyone, timer(&t.DAODelay)},
		{"dao_timeout", everyone, timer(&t.DAOTimeout)},
		{"dao_attempts", everyone, integer(&t.DAOAttempts, 1, 100)},
		{"edar_timeout", everyone, timer(&t.EDARTimeout)},
		{"edar_attempts", everyone, integer(&t.EDARAttempts, 1, 100)},
		{"router_lifetime", everyone, duration(&t.RouterLifetime, time.Second, math.MaxUint16*time.Second)},
		{"removal_delay", everyone, timer(&t.RemovalDelay)},
		{"mld_query", everyone, duration(&t.MLDQuery, time.Second, time.Hour)},
		{"refresh_requests", everyone, integer(&t.RefreshRequests, 1, 16)},
		{"refresh_interval", everyone, timer(&t.RefreshInterval)},
		{"refresh_period", everyone, timer(&t.RefreshPeriod)},
	}
}

func (c *Config) limitKeys() []key {
	l := &c.Signalling.Limits
	limit := func(to *int) reader { return integer(to, 1, maxEntries) }
	return []key{
		{"routes", everyone, limit(&l.Routes)},
		{"paths", everyone, limit(&c.paths)},
		{"registry", everyone, limit(&l.Registry)},
		{"registrations", everyone, limit(&l.Registrations)},
		{"neighbors", everyone, limit(&l.Neighbors)},
		{"uplink_entries", everyone, limit(&c.uplinkEntries)},
		{"candidates", everyone, integer(&l.Candidates, 1, 1024)},
		{"pending", everyone, limit(&l.Pending)},
		{"addresses_per_neighbor", everyone, limit(&l.AddressesPerNeighbor)},
		{"registration_rate", everyone, limit(&l.RegistrationRate)},
		{"groups", everyone, limit(&l.Groups)},
		{"members", everyone, limit(&l.Members)},
		{"subscriptions", everyone, limit(&l.Subscriptions)},
		{"groups_per_neighbor", everyone, limit(&l.GroupsPerNeighbor)},
	}
}

func tuningKeys(t *fastpath.Tuning) []key {
	const maxCPU = 1023 // of a unix.CPUSet
	return []key{
		{"cpus", everyone, listOf(&t.CPUs, func(cpu *int) reader { return integer(cpu, 0, maxCPU) })},
		{"busy_poll", everyone, boolean(&t.BusyPoll)},
		{"need_wakeup", everyone, negated(&t.AlwaysWake)},
		{"huge_pages", everyone, boolean(&t.HugePages)},
	}
}

// table reads a [table].
func table(d *document, role roles, keys []key) reader {
	return func(at place, value any) error {
		values, ok := value.(map[string]any)
		if !ok {
			return fmt.Errorf("must be a table: write [%s]", at.dotted())
		}
		d.readTable(at, values, role, keys)
		return nil
	}
}

// tableArray reads a [[table]] that can be repeated.
func tableArray[T any](d *document, role roles, to *[]T, keys func(*T) []key) reader {
	return func(at place, value any) error {
		items, ok := value.([]any)
		*to = make([]T, len(items))
		for i, item := range items {
			ok = ok && table(d, role, keys(&(*to)[i]))(at.index(i), item) == nil
		}
		if !ok {
			return fmt.Errorf("must be an array of tables: write [[%s]]", at.dotted())
		}
		return nil
	}
}
