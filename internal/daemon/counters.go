package daemon

import (
	"slices"

	"rplfwd/internal/control"
	"rplfwd/tables"
)

// packetCounters reads what the engines and queues have counted, without the loop.
func (d *daemon) packetCounters() ([]control.Counter, error) {
	var rows []control.Counter
	var local tables.Counters
	if d.tables != nil {
		local.Add(d.node.Counters())
	}
	lost := func(name string, count uint64) control.Counter {
		return control.Counter{Source: control.SourceLost, Name: name, Count: count}
	}
	losses := []control.Counter{
		lost("routing_queue_full", d.sink.routing.lost.Load()),
		lost("discovery_queue_full", d.sink.discovery.lost.Load()),
		lost("incident_queue_full", d.sink.incidents.lost.Load()),
		lost("transmit_failed", d.sink.transmitFailed.Load()),
		lost("tun_write_failed", d.sink.deliverFailed.Load()),
		lost("relay_failed", d.sink.relayFailed.Load()),
	}
	if p := d.plane; p != nil {
		inXDP, err := p.xdp.Counters()
		if err != nil {
			return nil, err
		}
		inWorkers, rings, err := p.crews.totals()
		if err != nil {
			return nil, err
		}
		losses = append(losses, lost("receive_ring", rings.Receiving), lost("transmit_ring", rings.Sending), lost("frame_buffers", rings.Buffers))
		local.Add(p.fromHost.Counters())
		losses = append(losses, p.radioCounters(&local)...)
		rows = append(d.counterRows(control.SourceXDP, inXDP), d.counterRows(control.SourceAFXDP, inWorkers)...)
	}
	return slices.Concat(rows, d.counterRows(control.SourceLocal, &local), losses), nil
}

func (d *daemon) counterRows(source string, counters *tables.Counters) (rows []control.Counter) {
	for i, reasons := range counters {
		var port string // The node's own packets came in by none.
		if i < len(d.ports) {
			port = d.ports[i].String()
		} else if i != tables.HostPort {
			continue
		}
		for reason, count := range reasons {
			rows = append(rows, control.Counter{Source: source, Port: port, Name: tables.Reason(reason).String(), Count: count})
		}
	}
	return rows
}
