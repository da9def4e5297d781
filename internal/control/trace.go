package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

// CommandTrace has a Probe as its value, and is answered by one Trace.
const CommandTrace = "trace"

// A Probe describes the UDP packet to trace.
type Probe struct {
	To   netip.Addr `json:"to"`
	From netip.Addr `json:"from,omitzero"`
	// Via is the neighbour's address, or the uplink's name, by which it comes in.
	Via      string `json:"via,omitempty"`
	Size     int    `json:"size"` // of the IPv6 packet
	HopLimit uint8  `json:"hop_limit"`
	FromPort uint16 `json:"from_port"`
	ToPort   uint16 `json:"to_port"`
	// Outputs is how many of them to describe.
	Outputs int `json:"outputs"`
}

// A Trace is what a node would do with a Probe.
type Trace struct {
	From    netip.Addr `json:"from"`
	To      netip.Addr `json:"to"`
	In      Hop        `json:"in"`
	Steps   []Step     `json:"steps"`
	Verdict string     `json:"verdict"` // the name of the counter
	Dropped bool       `json:"dropped"`
	Meaning string     `json:"meaning"`
	Out     []Hop      `json:"out"`
	Omitted int        `json:"omitted,omitempty"` // outputs beyond the Probe's bound
	// CopiesDropped counts, by reason, the copies for a group that would be lost.
	CopiesDropped map[string]uint64 `json:"copies_dropped,omitempty"`
}

// A Step is one thing that the tables say about a packet.
type Step struct {
	Topic  string `json:"topic"`
	Answer string `json:"answer"`
}

// The kinds of Hop.
const (
	HopFrame = "frame"
	HopLinux = "linux" // through the TUN device
	HopRelay = "relay" // to Linux, which finds the next hop on an uplink
)

// A Hop is a packet as it enters or leaves a node.
type Hop struct {
	Kind string `json:"kind"`
	Link
	// Route is the addresses that a source route has yet to visit.
	Route   []netip.Addr `json:"route,omitempty"`
	Headers []string     `json:"headers"`
	// Bytes leaves out the link's header. Saved is how many more there would be
	// without compression.
	Bytes int `json:"bytes"`
	Saved int `json:"bytes_saved"`
}

// Trace asks what the daemon's tables would do with a packet. None is sent.
func (c Client) Trace(ctx context.Context, p Probe) (trace Trace, err error) {
	err = ask(ctx, c, CommandTrace, p, func(row Trace) error { trace = row; return nil })
	if err == nil && trace.Verdict == "" {
		err = errors.New("the daemon's answer is empty")
	}
	return trace, err
}

// ask sends a command whose value is a JSON document.
func ask[Value, Row any](ctx context.Context, c Client, command string, value Value, each func(Row) error) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return Call(ctx, c, Request{Command: command, Value: string(encoded)}, each)
}

// Decode reads a request's value as a JSON document. A field that this version
// does not know is an error, since it would silently have no effect.
func Decode[Value any](r Request) (value Value, err error) {
	decoder := json.NewDecoder(strings.NewReader(r.Value))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		return value, fmt.Errorf("unreadable request: %w", err)
	}
	return value, nil
}
