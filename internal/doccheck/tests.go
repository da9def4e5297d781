package doccheck

import (
	"go/ast"
	"go/parser"
	"io/fs"
	"path"
	"regexp"
)

// testName matches `pkg/path.TestName`, whose path is from the project's root, and a
// bare `TestName`, which may be in any package. A subtest's name is not checked.
var testName = regexp.MustCompile("^`((?:[\\w/-]+\\.)?(?:Test|Benchmark|Fuzz|Example)(?:[A-Z0-9_]\\w*)?)(?:/[^`]*)?`$")

// A testIndex holds the functions of test files, by both kinds of name.
type testIndex map[string]bool

func (x testIndex) add(project fs.FS, name string) error {
	file, err := parseGo(project, name, parser.SkipObjectResolution)
	if err != nil {
		return err
	}
	for _, decl := range file.Decls {
		if f, ok := decl.(*ast.FuncDecl); ok && f.Recv == nil {
			x[f.Name.Name], x[path.Dir(name)+"."+f.Name.Name] = true, true
		}
	}
	return nil
}

func (x testIndex) check(line string) (faults []string) {
	for _, span := range codeSpan.FindAllString(line, -1) {
		if m := testName.FindStringSubmatch(span); m != nil && !x[m[1]] {
			faults = append(faults, "no test "+m[1])
		}
	}
	return faults
}
