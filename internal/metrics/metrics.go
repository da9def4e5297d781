// Package metrics serves a daemon's counters to Prometheus. No label names a node
// or an address, so the number of series does not grow with the mesh.
package metrics

import (
	"cmp"
	"context"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"rplfwd/internal/control"
)

// A Sample is a daemon's state at one scrape.
type Sample struct {
	Status   control.Status
	DODAGs   []control.DODAG
	Counters []control.Counter
}

// A Source takes a Sample. Several calls may run at once.
type Source func(context.Context) (Sample, error)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("rplfwd_"+name, help, labels, nil)
}

var (
	info  = describe("info", "Always 1. The labels give the role and the engine in use.", "role", "engine")
	ready = describe("ready", "Whether the node can be reached through its mesh.")

	packets = describe("packets_total", "Packets that were not dropped, by the port that they came in on.", "engine", "port", "reason")
	drops   = describe("dropped_packets_total", "Packets that an engine dropped, by the port that they came in on.", "engine", "port", "reason")
	losses  = describe("lost_packets_total", "Packets that a ring, a queue or the kernel would not take.", "cause")
	radios  = describe("radio_frames_total", "Frames of IEEE 802.15.4 on ports with ZEP framing, by what became of them.", "port", "event")

	messages = describe("messages_total", "Control messages, by type and by the status that they carry.", "direction", "type", "status")
	ignored  = describe("ignored_messages_total", "Control messages that were not acted on.", "type", "cause")

	portUp       = describe("port_up", "Whether the port is up.", "port", "side")
	tableEntries = describe("table_entries", "Entries in use.", "table")
	tableLimit   = describe("table_limit_entries", "Entries that there is room for.", "table")

	joined  = describe("dodag_joined", "Whether the node is in a DODAG of the instance.", "rpl_instance")
	rank    = describe("dodag_rank", "The node's rank, while it is in a DODAG.", "rpl_instance")
	version = describe("dodag_version", "The DODAG's version number, while the node is in it.", "rpl_instance")
)

// A collector turns a Sample into metrics.
type collector struct {
	sample func() (Sample, error)
}

func (collector) Describe(to chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		info, ready, packets, drops, losses, radios, messages, ignored, portUp, tableEntries, tableLimit, joined, rank, version,
	} {
		to <- d
	}
}

func (c collector) Collect(to chan<- prometheus.Metric) {
	s, err := c.sample()
	if err != nil {
		to <- prometheus.NewInvalidMetric(ready, err)
		return
	}
	out := output(to)
	out.status(s.Status)
	for _, g := range s.DODAGs {
		out.dodag(g)
	}
	for c, n := range control.Totals(s.Counters) {
		out.counter(c, float64(n))
	}
}

type output chan<- prometheus.Metric

// put makes a metric that cannot be built fail the scrape, and not the daemon.
func (o output) put(d *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
	metric, err := prometheus.NewConstMetric(d, kind, value, labels...)
	if err != nil {
		metric = prometheus.NewInvalidMetric(d, err)
	}
	o <- metric
}

func (o output) gauge(d *prometheus.Desc, value int, labels ...string) {
	o.put(d, prometheus.GaugeValue, float64(value), labels...)
}

func (o output) flag(d *prometheus.Desc, set bool, labels ...string) {
	if set {
		o.gauge(d, 1, labels...)
	} else {
		o.gauge(d, 0, labels...)
	}
}

func (o output) status(s control.Status) {
	o.gauge(info, 1, s.Role, s.Engine)
	o.flag(ready, s.Ready)
	for _, p := range s.Ports {
		o.flag(portUp, p.Up, p.Name, p.Side)
	}
	for _, u := range s.Tables {
		o.gauge(tableEntries, u.Used, u.Name)
		o.gauge(tableLimit, u.Limit, u.Name)
	}
}

func (o output) dodag(g control.DODAG) {
	id := strconv.Itoa(int(g.Instance))
	if o.flag(joined, g.Joined, id); g.Joined {
		o.gauge(rank, int(g.Rank), id)
		o.gauge(version, int(g.Version), id)
	}
}

func (o output) counter(c control.Counter, n float64) {
	switch {
	case c.IsDrop():
		o.put(drops, prometheus.CounterValue, n, c.Source, cmp.Or(c.Port, control.LocalPort), c.Name)
	case c.IsVerdict():
		o.put(packets, prometheus.CounterValue, n, c.Source, cmp.Or(c.Port, control.LocalPort), c.Name)
	case c.Source == control.SourceRadio:
		o.put(radios, prometheus.CounterValue, n, c.Port, c.Name)
	case c.Source == control.SourceLost:
		o.put(losses, prometheus.CounterValue, n, c.Name)
	case c.Source == "ignored":
		o.put(ignored, prometheus.CounterValue, n, c.Name, c.Detail)
	default:
		o.put(messages, prometheus.CounterValue, n, c.Source, c.Name, c.Detail)
	}
}
