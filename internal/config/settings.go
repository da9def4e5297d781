package config

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

// The keys of the settings.
const (
	KeyEngine      = "engine"
	KeyCompression = "compression"
	KeyRPIType     = "rpi-type"
	KeyProxy       = "proxy"
	KeyMulticast   = "multicast"
	KeyRequireAPND = "require-apnd"
	KeyPort        = "port"
	KeyActive      = "active"
	KeyLogLevel    = "log-level"
)

// A Scope says what there is one value of a setting for.
type Scope uint8

// The scopes.
const (
	OfNode Scope = iota
	OfInstance
	OfPort
)

// A Setting is a key that can be changed in a running daemon.
type Setting struct {
	Key    string
	Scope  Scope
	About  string
	Values []string

	inFile string // the key's name there
	roles  roles
	// These take the index of the port or instance.
	get     func(c *Config, i int) string
	set     func(c *Config, i int, value string) error
	refusal func(c *Config, i int) error // nil if every one has the setting
}

var (
	engines    = map[string]bool{"xdp": false, "afxdp": true}
	switches   = map[string]bool{"on": true, "off": false}
	rpiTypes   = map[string]uint8{"0x23": 0x23, "0x63": 0x63}
	mixedModes = map[string]slowpath.Mixed{"ingress": slowpath.MixedIngress, "tree": slowpath.MixedTree, "off": slowpath.MixedOff}
	logLevels  = map[string]slog.Level{"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError}

	errUplinkDrained = errors.New("only a mesh port can be drained; an uplink follows Linux's routes")
	errNotMixed      = errors.New("this is for MOP 1 and 7; any other MOP decides it")
)

// Settings lists them all.
var Settings = []Setting{
	bind(Setting{Key: KeyEngine, inFile: "engine", roles: rplNodes, About: "XDP first, or every frame through the Go loop"},
		engines, func(c *Config, _ int) *bool { return &c.Forwarding.AllToGo }),
	bind(Setting{Key: KeyCompression, Scope: OfInstance, inFile: "instance.compression", roles: root, About: "RFC 8138 headers"},
		switches, func(c *Config, i int) *bool { return &c.Signalling.Instances[i].Compression }),
	bind(Setting{Key: KeyRPIType, Scope: OfInstance, inFile: "instance.rpi_type", roles: root, About: "the RPI's option type"},
		rpiTypes, func(c *Config, i int) *uint8 { return &c.Signalling.Instances[i].RPIType }),
	bind(Setting{Key: KeyProxy, Scope: OfInstance, inFile: "instance.proxy", roles: root, About: "the root sends routers' keep-alive EDARs"},
		map[string]bool{"on": false, "off": true}, func(c *Config, i int) *bool { return &c.Signalling.Instances[i].NoProxy }),
	bind(Setting{
		Key: KeyMulticast, Scope: OfInstance, inFile: "instance.multicast", roles: rplNodes, About: "how MOP 1 carries groups",
		refusal: func(c *Config, i int) error { return errorIf(!c.mixes(i), errNotMixed) },
	}, mixedModes, func(c *Config, i int) *slowpath.Mixed { return &c.Signalling.Instances[i].Mixed }),
	bind(Setting{Key: KeyRequireAPND, inFile: "registration.require_apnd", roles: root | router, About: "refuse registrations without proof"},
		switches, func(c *Config, _ int) *bool { return &c.Signalling.RequireAPND }),
	bind(Setting{
		Key: KeyPort, Scope: OfPort, inFile: "port.drained", roles: rplNodes, About: "a drained port sends its neighbours elsewhere",
		refusal: func(c *Config, i int) error { return errorIf(c.Ports[i].Uplink, errUplinkDrained) },
	}, map[string]bool{"up": false, "drained": true}, func(c *Config, i int) *bool { return &c.Ports[i].Drained }),
	bind(Setting{Key: KeyActive, inFile: "active", roles: root, About: "off makes a root a silent standby"},
		map[string]bool{"on": false, "off": true}, func(c *Config, _ int) *bool { return &c.Standby }),
	bind(Setting{Key: KeyLogLevel, inFile: "log_level", roles: everyone, About: "the least that is logged"},
		logLevels, func(c *Config, _ int) *slog.Level { return &c.LogLevel }),
}

// bind ties a setting to the names of its values, and to its field.
func bind[T comparable](s Setting, values map[string]T, field func(*Config, int) *T) Setting {
	s.Values = slices.Sorted(maps.Keys(values))
	s.get = func(c *Config, i int) string {
		return s.Values[slices.IndexFunc(s.Values, func(name string) bool { return values[name] == *field(c, i) })]
	}
	s.set = func(c *Config, i int, text string) (err error) {
		*field(c, i), err = choice(values)(text)
		return err
	}
	return s
}

func errorIf(condition bool, err error) error {
	if condition {
		return err
	}
	return nil
}

// mixes reports whether an instance can have a mixed mode. Only a root knows its MOP.
func (c *Config) mixes(instance int) bool {
	mop := rpl.MOP(c.Signalling.Instances[instance].MOP)
	return c.role() != root || mop <= rpl.MOPNonStoring || mop == rpl.MOPExtended
}

// FindSetting returns the setting of a key.
func FindSetting(key string) (Setting, error) {
	var keys []string
	for _, s := range Settings {
		if keys = append(keys, s.Key); s.Key == key {
			return s, nil
		}
	}
	return Setting{}, fmt.Errorf("there is no setting %q, only %s", key, either(keys))
}

// An Assignment is a value of a setting. Subject is a port's name or an instance's id.
type Assignment struct{ Key, Subject, Value string }

// Subjects names the ports or the instances, in order. The node is "".
func (c *Config) Subjects(scope Scope) (names []string) {
	switch scope {
	case OfInstance:
		for _, in := range c.Signalling.Instances {
			names = append(names, strconv.Itoa(int(in.ID)))
		}
	case OfPort:
		for _, p := range c.Ports {
			names = append(names, p.String())
		}
	default:
		names = []string{""}
	}
	return names
}

// Select returns the index of a subject, or for "" that of every instance.
func (c *Config) Select(scope Scope, subject string) (indexes []int, err error) {
	names := c.Subjects(scope)
	for i, name := range names {
		if name == subject || subject == "" && scope == OfInstance {
			indexes = append(indexes, i)
		}
	}
	switch {
	case len(indexes) > 0:
		return indexes, nil
	case scope == OfNode:
		return nil, errors.New("this is for the node as a whole, not for one instance")
	case scope == OfPort:
		return nil, fmt.Errorf("the port must be %s, not %q", either(names), subject)
	case len(names) == 0:
		return nil, fmt.Errorf("a %v has no instance", c.role())
	}
	return nil, fmt.Errorf("the instance must be %s, not %q", either(names), subject)
}

// Assignments returns the value of every setting that this node has. Those of
// configurations that differ only in settings line up.
func (c *Config) Assignments() (all []Assignment) {
	for _, s := range Settings {
		for i, subject := range c.Subjects(s.Scope) {
			if s.roles&c.role() != 0 && (s.refusal == nil || s.refusal(c, i) == nil) {
				all = append(all, Assignment{s.Key, subject, s.get(c, i)})
			}
		}
	}
	return all
}

// With returns a copy of c that has the assignment made.
func (c *Config) With(a Assignment) (*Config, error) {
	s, err := FindSetting(a.Key)
	if err != nil {
		return nil, err
	}
	changed := c.clone()
	if err := changed.assign(s, a); err != nil {
		return nil, fmt.Errorf("%s: %w", a.Key, err)
	}
	return changed, nil
}

func (c *Config) assign(s Setting, a Assignment) error {
	if s.roles&c.role() == 0 {
		return fmt.Errorf("only a %v decides this, and this node is a %v", s.roles, c.role())
	}
	indexes, err := c.Select(s.Scope, a.Subject)
	for _, i := range indexes {
		if err == nil && s.refusal != nil {
			err = s.refusal(c, i)
		}
		if err == nil {
			err = s.set(c, i, a.Value)
		}
	}
	return err
}
