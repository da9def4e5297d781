// Package doccheck keeps the docs true to the code. It finds the tests that a page
// names but that do not exist, the relative links that lead nowhere, and the imports
// that the table of the architecture forbids.
package doccheck

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"regexp"
	"strings"
)

// Check reads a project's README.md and every page under its docs/. It returns the
// names of the pages, and their faults as "page:line: fault".
func Check(project fs.FS) (pages, faults []string, err error) {
	tests := testIndex{}
	err = walkFiles(project, func(name string) error {
		switch {
		case strings.HasSuffix(name, "_test.go"):
			return tests.add(project, name)
		case name == "README.md" || strings.HasPrefix(name, "docs/") && path.Ext(name) == ".md":
			pages = append(pages, name)
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	for _, page := range pages {
		lines, err := readProse(project, page)
		if err != nil {
			return nil, nil, err
		}
		for i, line := range lines {
			for _, fault := range append(tests.check(line), checkLinks(project, page, line)...) {
				faults = append(faults, fmt.Sprintf("%s:%d: %s", page, i+1, fault))
			}
		}
	}
	return pages, faults, nil
}

// walkFiles visits every file that is in no hidden folder and no testdata.
func walkFiles(project fs.FS, visit func(name string) error) error {
	return fs.WalkDir(project, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case !entry.IsDir():
			return visit(name)
		case name != "." && (entry.Name() == "testdata" || entry.Name()[0] == '.'):
			return fs.SkipDir
		}
		return nil
	})
}

func parseGo(project fs.FS, name string, mode parser.Mode) (*ast.File, error) {
	source, err := fs.ReadFile(project, name)
	if err != nil {
		return nil, err
	}
	return parser.ParseFile(token.NewFileSet(), name, source, mode)
}

var codeSpan = regexp.MustCompile("`[^`]*`")

// readProse returns a page's lines, with those of fenced code left empty.
func readProse(project fs.FS, page string) ([]string, error) {
	text, err := fs.ReadFile(project, page)
	lines, fenced := strings.Split(string(text), "\n"), false
	for i, line := range lines {
		isFence := strings.HasPrefix(strings.TrimSpace(line), "```")
		if fenced = fenced != isFence; fenced || isFence {
			lines[i] = ""
		}
	}
	return lines, err
}
