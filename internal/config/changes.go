package config

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
)

// An Override is a setting whose value in a running daemon is not the file's.
// The names of its fields are part of the state file's format.
type Override struct {
	Assignment
	File string // the file's value
}

// Overrides lists where live, which With has made of c, differs from it. Whether a root is
// active is left out: that must not follow a state file to a standby, or outlast a reboot.
func (c *Config) Overrides(live *Config) (all []Override) {
	inFile := c.Assignments()
	for i, a := range live.Assignments() {
		if a != inFile[i] && a.Key != KeyActive {
			all = append(all, Override{a, inFile[i].Value})
		}
	}
	return all
}

// Overridden returns c with the overrides of an earlier run, except those whose
// key has been edited in the file since: the later word wins.
func (c *Config) Overridden(overrides []Override) *Config {
	live, inFile := c, c.Assignments()
	for _, o := range overrides {
		if changed, err := live.With(o.Assignment); err == nil && slices.Contains(inFile, Assignment{o.Key, o.Subject, o.File}) {
			live = changed
		}
	}
	return live
}

// AsStandby returns a copy of c for a root that is a standby, or is not.
func (c *Config) AsStandby(standby bool) *Config {
	changed := c.clone()
	changed.Standby = standby
	return changed
}

// NeedsRestart names the keys by which next differs from c in more than settings.
func (c *Config) NeedsRestart(next *Config) []string {
	if reflect.DeepEqual(c.withoutSettings(), next.withoutSettings()) {
		return nil
	}
	edited := map[string]bool{}
	for _, one := range []*Config{c, next} {
		for at := range one.written {
			if c.written[at] != next.written[at] {
				edited[at.dotted()] = true
			}
		}
	}
	for _, s := range Settings {
		delete(edited, s.inFile)
	}
	if len(edited) == 0 {
		return []string{"the contents of a key file"}
	}
	return slices.Sorted(maps.Keys(edited))
}

// withoutSettings returns c with every setting at one fixed value.
func (c *Config) withoutSettings() *Config {
	bare := c.clone()
	bare.File, bare.written = "", nil
	for _, s := range Settings {
		for i := range bare.Subjects(s.Scope) {
			_ = s.set(bare, i, s.Values[0]) // It is one of the setting's own values.
		}
	}
	return bare
}

// clone copies as much of c as a setting can change.
func (c *Config) clone() *Config {
	copied := *c
	copied.Ports, copied.Signalling.Instances = slices.Clone(c.Ports), slices.Clone(c.Signalling.Instances)
	return &copied
}

func (c *Config) noteWritten(at place, value any) {
	switch v := value.(type) {
	case map[string]any:
		for name, inner := range v {
			c.noteWritten(at.key(name), inner)
		}
	case []any:
		for i, inner := range v {
			if table, ok := inner.(map[string]any); ok && len(table) == 0 {
				c.written[at.index(i)] = "{}"
			}
			c.noteWritten(at.index(i), inner)
		}
	default:
		c.written[at] = fmt.Sprint(v)
	}
}
