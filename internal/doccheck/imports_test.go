package doccheck

import (
	"go/parser"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
)

func projectTable(t *testing.T) importTable {
	table, err := readImportTable(os.DirFS("../.."))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestImportsFollowTheTable(t *testing.T) {
	faults, err := projectTable(t).check(os.DirFS("../.."))
	if err != nil {
		t.Fatal(err)
	}
	for _, fault := range faults {
		t.Error(fault)
	}
}

// These rows are fixed: an edit of the page may neither loosen nor hide them.
func TestTheTableKeepsItsCore(t *testing.T) {
	table := projectTable(t)
	for place, want := range (importTable{
		"internal/wire": nil, "internal/xsk": nil, "tables": {"wire"}, "bpf": {"tables"},
		"fastpath": {"wire", "xsk", "tables"}, "slowpath": {"wire", "tables"},
	}) {
		if got, restricted := table[place]; !restricted || !cmp.Equal(got, want) {
			t.Errorf("%s should import only %v; the table has %v (restricted: %v)", place, want, got, restricted)
		}
	}
}

func TestForbiddenImportsAreFound(t *testing.T) {
	importing := func(path string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte("//go:build arm64\n\npackage p\nimport _ \"" + path + "\"")}
	}
	faults, err := projectTable(t).check(fstest.MapFS{
		"internal/wire/nd/bad.go":      importing("rplfwd/tables"),
		"internal/wire/nd/own.go":      importing("rplfwd/internal/wire"),
		"internal/wireless/free.go":    importing("rplfwd/tables"),
		"slowpath/internal/rib/bad.go": importing("rplfwd/fastpath"),
		"slowpath/own.go":              importing("rplfwd/slowpath/internal/rib"),
		"slowpath/rig_test.go":         importing("rplfwd/fastpath"),
		"tables/bad.go":                importing("rplfwd/internal/wireless"),
		"tables/good.go":               importing("rplfwd/internal/wire/lowpan"),
		"tables/library.go":            importing("net/netip"),
	})
	want := []string{
		"internal/wire/nd/bad.go: may not import tables; see docs/architecture.md",
		"slowpath/internal/rib/bad.go: may not import fastpath; see docs/architecture.md",
		"tables/bad.go: may not import internal/wireless; see docs/architecture.md",
	}
	if diff := cmp.Diff(want, faults); err != nil || diff != "" {
		t.Errorf("%v (-want +got):\n%s", err, diff)
	}
}

// An outside program cannot import what is internal, and so could not follow such an example.
func TestExamplesNeedNothingInternal(t *testing.T) {
	project := os.DirFS("../..")
	for _, dir := range []string{"tables", "bpf", "fastpath", "slowpath"} {
		file, err := parseGo(project, dir+"/example_test.go", parser.ImportsOnly)
		if err != nil {
			t.Fatal(err)
		}
		for _, spec := range file.Imports {
			if strings.Contains(spec.Path.Value, "/internal/") {
				t.Errorf("the example of %s imports %s", dir, spec.Path.Value)
			}
		}
	}
}
