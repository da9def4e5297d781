package slowpath

import (
	"cmp"
	"slices"

	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

const (
	directionReceived = "received"
	directionSent     = "sent"
	directionIgnored  = "ignored"

	unknownMessage = "unknown"
)

var (
	ndNames = map[uint8]string{
		nd.TypeRS: "RS", nd.TypeRA: "RA", nd.TypeNS: "NS", nd.TypeNA: "NA", nd.TypeDAR: "EDAR", nd.TypeDAC: "EDAC",
		mld.TypeQuery: "MLD query", mld.TypeReport: "MLD report", mld.TypeReportV1: "MLD report", mld.TypeDone: "MLD done",
	}
	rplNames = map[uint8]string{
		rpl.CodeDIS: "DIS", rpl.CodeDIO: "DIO", rpl.CodeDAO: "DAO", rpl.CodeDAOAck: "DAO-ACK",
		rpl.CodeDCO: "DCO", rpl.CodeDCOAck: "DCO-ACK",
	}
)

func messageName(body []byte) string {
	if body[0] == rpl.Type {
		return cmp.Or(rplNames[body[1]], unknownMessage)
	}
	return cmp.Or(ndNames[body[0]], unknownMessage)
}

// statusOf names the status in a message, if it has one.
func statusOf(body []byte) string {
	switch kind, code := body[0], body[1]; {
	case kind == nd.TypeNA:
		if m, err := nd.ParseNA(body); err == nil && m.EARO != nil {
			return m.EARO.Status.String()
		}
	case kind == nd.TypeDAC:
		if m, err := nd.ParseDAC(body); err == nil {
			return m.Status.String()
		}
	case kind == rpl.Type && code == rpl.CodeDAOAck:
		if m, err := rpl.ParseDAOAck(body); err == nil {
			return m.Status.String()
		}
	case kind == rpl.Type && code == rpl.CodeDCO:
		if m, err := rpl.ParseDCO(body); err == nil {
			return m.Status.String()
		}
	case kind == rpl.Type && code == rpl.CodeDCOAck:
		if m, err := rpl.ParseDCOAck(body); err == nil {
			return m.Status.String()
		}
	}
	return ""
}

func (e *Engine) count(direction, message, detail string) {
	e.counts[Counter{Direction: direction, Message: message, Detail: detail}]++
}

// Counters returns the counts that are not zero, in order.
func (e *Engine) Counters() []Counter {
	counters := make([]Counter, 0, len(e.counts))
	for c, n := range e.counts {
		c.Count = n
		counters = append(counters, c)
	}
	slices.SortFunc(counters, func(a, b Counter) int {
		return cmp.Or(cmp.Compare(a.Direction, b.Direction), cmp.Compare(a.Message, b.Message), cmp.Compare(a.Detail, b.Detail))
	})
	return counters
}
