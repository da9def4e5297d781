package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// maxErrors bounds the report on a file that is no configuration at all.
const maxErrors = 20

// These bound the time and memory that a file can take, which grow with their squares.
const (
	maxKeys     = 8192
	maxPlaceLen = 256
)

// A place names a value by the keys and array indexes that lead to it, as in
// "/port/#1/name". The file as a whole is "".
type place string

func (p place) key(name string) place { return p + "/" + place(name) }
func (p place) index(i int) place     { return p.key("#" + strconv.Itoa(i)) }

// dotted returns the name that the docs use, such as "port.name".
func (p place) dotted() string {
	steps := slices.DeleteFunc(strings.Split(string(p), "/"), func(s string) bool { return s == "" || s[0] == '#' })
	return strings.Join(steps, ".")
}

// A document is a TOML file that knows its lines, and collects its mistakes.
type document struct {
	file   string
	root   map[string]any
	lines  map[place]int
	errors []*Error
}

func parseDocument(file string, text []byte) (*document, error) {
	text = toUTF8(text)
	d := &document{file: file, lines: map[place]int{"": 1}}
	l := &locator{lines: d.lines, arrays: map[place]int{}}
	if l.walk(text); l.excess != "" {
		return nil, &Error{File: file, Line: l.line + 1, Cause: l.excess}
	}
	if err := toml.Unmarshal(text, &d.root); err != nil {
		mistake := &Error{File: file, Line: 1, Cause: strings.TrimPrefix(err.Error(), "toml: ")}
		if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
			mistake.Line, _ = syntax.Position()
			lines := strings.Split(string(text), "\n")
			line := lines[min(max(mistake.Line, 1), len(lines))-1]
			mistake.Key = cmp.Or(strings.Join(syntax.Key(), "."), keyOnLine(line))
			if l.parser.Error() != nil || len(syntax.Key()) == 0 { // not a key that is repeated
				mistake.Cause = cmp.Or(explainSyntax(line), mistake.Cause)
			}
		}
		return nil, mistake
	}
	return d, nil
}

// keyOnLine guesses the key of a line that does not parse.
func keyOnLine(line string) string {
	key, _, assigns := strings.Cut(line, "=")
	if key = strings.TrimSpace(key); !assigns || strings.ContainsAny(key, "#[ ") {
		return ""
	}
	return key
}

// fail records a mistake. One at a key that is absent gets its table's line.
func (d *document) fail(at place, format string, args ...any) {
	present := at
	for d.lines[present] == 0 {
		present = present[:strings.LastIndexByte(string(present), '/')]
	}
	d.errors = append(d.errors, &Error{File: d.file, Line: d.lines[present], Key: at.dotted(), Cause: fmt.Sprintf(format, args...)})
}

func (d *document) err() error {
	slices.SortStableFunc(d.errors, func(a, b *Error) int { return cmp.Compare(a.Line, b.Line) })
	var errs []error
	for _, e := range d.errors[:min(len(d.errors), maxErrors)] {
		errs = append(errs, e)
	}
	return errors.Join(errs...)
}

// readTable gives each value of a table to the reader of its key.
func (d *document) readTable(at place, table map[string]any, role roles, keys []key) {
	for _, name := range slices.Sorted(maps.Keys(table)) {
		i := slices.IndexFunc(keys, func(k key) bool { return k.name == name })
		switch {
		case i < 0:
			d.fail(at.key(name), "%s", explainUnknown(name, role, keys))
		case keys[i].roles&role == 0:
			d.fail(at.key(name), "this is for a %v, not a %v", keys[i].roles, role)
		default:
			if err := keys[i].read(at.key(name), table[name]); err != nil {
				d.fail(at.key(name), "%v", err)
			}
		}
	}
}

// A locator finds the line of every key, up to a file's first mistake.
type locator struct {
	parser unstable.Parser
	lines  map[place]int
	arrays map[place]int // how many tables each array has so far

	offset, line int // of the last key
	keys         int
	excess       string // the bound that stopped it
}

func (l *locator) walk(text []byte) {
	var table place
	for l.parser.Reset(text); l.excess == "" && l.parser.NextExpression(); {
		switch e := l.parser.Expression(); e.Kind {
		case unstable.Table:
			table = l.follow("", e)
		case unstable.ArrayTable:
			array := l.follow("", e)
			table = array.index(l.arrays[array])
			l.lines[table] = l.line + 1
			l.arrays[array]++
		case unstable.KeyValue:
			l.value(l.follow(table, e), e.Value())
		}
	}
}

// follow notes the line of each part of a dotted key, and returns its place.
func (l *locator) follow(at place, e *unstable.Node) place {
	for parts := e.Key(); l.excess == "" && parts.Next(); {
		if tables := l.arrays[at]; tables > 0 {
			at = at.index(tables - 1)
		}
		part := parts.Node()
		offset := max(l.offset, int(part.Raw.Offset))
		l.line += bytes.Count(l.parser.Data()[l.offset:offset], []byte("\n"))
		l.offset = offset
		at = at.key(string(part.Data))
		l.lines[at] = cmp.Or(l.lines[at], l.line+1)
		if l.keys++; l.keys > maxKeys {
			l.excess = fmt.Sprintf("a file can have %d keys at most", maxKeys)
		}
		l.checkLength(at)
	}
	return at
}

func (l *locator) checkLength(at place) {
	if len(at) > maxPlaceLen {
		l.excess = "a key is too long, or nested too deeply"
	}
}

func (l *locator) value(at place, v *unstable.Node) {
	l.checkLength(at)
	for i, children := 0, v.Children(); l.excess == "" && children.Next(); i++ {
		switch child := children.Node(); v.Kind {
		case unstable.InlineTable:
			l.value(l.follow(at, child), child.Value())
		case unstable.Array:
			l.value(at.index(i), child)
		}
	}
}
