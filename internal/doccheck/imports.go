package doccheck

import (
	"fmt"
	"go/parser"
	"io/fs"
	"path"
	"slices"
	"strings"
)

const (
	module       = "rplfwd"
	architecture = "docs/architecture.md"
)

// An importTable gives, for each place that is restricted, the other places that it may
// import. A place is a folder and all below it.
type importTable map[string][]string

// readImportTable reads the rows "| `place` | job | `names` |" and "| `place` | job | nothing
// of ours |". A name is a place, or the last part of one.
func readImportTable(project fs.FS) (importTable, error) {
	lines, err := readProse(project, architecture)
	table, header := importTable{}, slices.Index(lines, "| Place | Its one job | Imports |")
	if err != nil {
		return nil, err
	} else if header < 0 {
		return nil, fmt.Errorf("%s has no import table", architecture)
	}
	for _, row := range lines[header+1:] {
		cells := strings.Split(row, "|")
		if len(cells) != 5 {
			break
		}
		if allowed := spans(cells[3]); len(allowed) > 0 || strings.TrimSpace(cells[3]) == "nothing of ours" {
			for _, place := range spans(cells[1]) {
				table[place] = allowed
			}
		}
	}
	return table, nil
}

func spans(text string) (contents []string) {
	for _, span := range codeSpan.FindAllString(text, -1) {
		contents = append(contents, strings.Trim(span, "`"))
	}
	return contents
}

func within(dir, place string) bool { return strings.HasPrefix(dir+"/", place+"/") }

func (t importTable) allows(from, to string) bool {
	for place, names := range t {
		if within(from, place) && !within(to, place) {
			return slices.ContainsFunc(names, func(name string) bool { return within(to, name) || within(to, "internal/"+name) })
		}
	}
	return true
}

// check returns the imports that the table forbids, whatever a file's build tags. Tests
// may import anything.
func (t importTable) check(project fs.FS) (faults []string, err error) {
	err = walkFiles(project, func(name string) error {
		if path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		file, err := parseGo(project, name, parser.ImportsOnly)
		if err != nil {
			return err
		}
		for _, spec := range file.Imports {
			if to, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, "\"`"), module+"/"); ours && !t.allows(path.Dir(name), to) {
				faults = append(faults, fmt.Sprintf("%s: may not import %s; see %s", name, to, architecture))
			}
		}
		return nil
	})
	return faults, err
}
