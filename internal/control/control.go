// Package control is the protocol between a running daemon and its commands.
//
// A client connects to a Unix socket and writes one JSON request. The daemon
// answers with a JSON line for each row and a last line that says how it ended,
// so an answer of any length can be streamed, and one cut short is noticed.
package control

import (
	"net/netip"
	"time"
)

// Version changes when a request or row changes in a way that an older peer
// would misread. Adding a field to a row does not change it.
const Version = 1

// Bounds on what clients can ask of the daemon.
const (
	maxRequest     = 4096 // bytes
	maxClients     = 16   // served at once; more wait their turn
	requestTimeout = 2 * time.Second
	writeTimeout   = 30 * time.Second // for a client that has stopped reading
)

// Commands.
const (
	CommandShow   = "show"
	CommandSet    = "set"
	CommandReload = "reload" // answers with a Setting for each that has changed

	CommandGlobalRepair         = "global-repair"
	CommandIncrementDTSN        = "increment-dtsn"
	CommandRefreshRegistrations = "refresh-registrations"
	CommandRemoveRegistration   = "remove-registration" // of the address in Value
)

// A Request is what a client asks.
type Request struct {
	Version int    `json:"version"`
	Command string `json:"command"`
	Key     string `json:"key"` // the topic to show, or the setting
	Value   string `json:"value,omitempty"`
	// Subject is the port or the instance that is meant. With none, every
	// instance is.
	Subject string `json:"subject,omitempty"`
	// Filter leaves the rows of a table whose address or prefix overlaps it.
	Filter netip.Prefix `json:"filter,omitzero"`
}

// A reply is one line of an answer: a row, or the end.
type reply[Row any] struct {
	Row *Row    `json:"row,omitempty"`
	End *ending `json:"end,omitempty"`
}

type ending struct {
	Version int    `json:"version"`
	Error   string `json:"error,omitempty"`
}
