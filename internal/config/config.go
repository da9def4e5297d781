// Package config reads the daemon's TOML file. It is strict: an unknown key, or
// one that the role has no use for, is an error with its file and line.
package config

import (
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"

	"rplfwd/fastpath"
	"rplfwd/internal/export"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// DefaultSocket is where a daemon listens unless its file says otherwise.
const DefaultSocket = "/run/rplfwd/control.sock"

// maxFileSize bounds a configuration or key file.
const maxFileSize = 1 << 20

// A Config is a checked file, with its defaults filled in.
type Config struct {
	File     string // that it was read from
	Socket   string
	StateDir string
	PinDir   string
	TUN      string
	LogLevel slog.Level
	LogJSON  bool
	Metrics  netip.AddrPort // zero for none
	Ports    []Port
	Standby  bool // a root waits until it is made active
	Export   export.Options

	// Forwarding holds the role and the engine too.
	Forwarding tables.Options
	Tuning     fastpath.Tuning
	// Signalling lacks only what the running machine gives: Ports and Seed.
	Signalling slowpath.Config

	// The limits that only the tables have.
	paths, uplinkEntries int

	groups  []group
	written map[place]string // each value as the file has it
}

// TableLimits sizes the tables for all that the slow path may accept.
func (c *Config) TableLimits() tables.Limits {
	accepted := c.Signalling.Limits
	limits := tables.Limits{Neighbors: accepted.Neighbors}
	for _, in := range c.Signalling.Instances {
		limits.Routes += len(in.External)
	}
	if c.role()&rplNodes != 0 {
		limits.Groups, limits.Members = accepted.Groups, accepted.Members
	}
	if c.role()&(root|router) != 0 {
		limits.Routes += accepted.Routes
		limits.Neighbors += accepted.Registrations
		limits.Paths = min(c.paths, accepted.Neighbors) // one for each child
	}
	if c.role() == root {
		limits.Neighbors = max(limits.Neighbors, c.uplinkEntries)
		limits.Paths = c.paths
	}
	return limits
}

// A Port is an interface, or one VLAN of it.
type Port struct {
	Name           string
	VLAN           uint16
	Uplink, LoWPAN bool
	Drained        bool

	ZEP   bool // it is no interface, but a Radio
	Radio Radio
}

// String returns the name by which commands show the port.
func (p Port) String() string {
	if p.VLAN == 0 {
		return p.Name
	}
	return fmt.Sprintf("%s.%d", p.Name, p.VLAN)
}

// An Error is one mistake in a file.
type Error struct {
	File  string
	Line  int
	Key   string // with its table, as in "port.name"; empty if none is at fault
	Cause string
}

func (e *Error) Error() string {
	if e.Key == "" {
		return fmt.Sprintf("%s:%d: %s", e.File, e.Line, e.Cause)
	}
	return fmt.Sprintf("%s:%d: %s: %s", e.File, e.Line, e.Key, e.Cause)
}

// Load reads and checks a file. It does not look at the machine's interfaces.
func Load(path string) (*Config, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse checks the text of a file. Its error joins an [*Error] for each
// mistake, in the order of their lines.
func Parse(file string, text []byte) (*Config, error) {
	d, err := parseDocument(file, text)
	if err != nil {
		return nil, err
	}
	c := &Config{
		File:          file,
		Socket:        DefaultSocket,
		StateDir:      "/var/lib/rplfwd",
		PinDir:        "/sys/fs/bpf/rplfwd",
		TUN:           "rplfwd0",
		uplinkEntries: 4096,
		written:       map[place]string{},
	}
	// Each step may rely on those before it having found nothing wrong.
	for _, step := range []func(*document){c.readRole, c.readKeys, c.checkPorts, c.checkRadios, c.checkInstances, c.checkGroups, c.checkExport, c.finish} {
		step(d)
		if err := d.err(); err != nil {
			return nil, err
		}
	}
	c.noteWritten("", d.root)
	return c, nil
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(text) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %d bytes", path, maxFileSize)
	}
	return text, err
}
