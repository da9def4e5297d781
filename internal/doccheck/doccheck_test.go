package doccheck

import (
	"os"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestDocs(t *testing.T) {
	pages, faults, err := Check(os.DirFS("../.."))
	if err != nil || len(pages) == 0 {
		t.Fatalf("found pages %v, %v", pages, err)
	}
	for _, fault := range faults {
		t.Error(fault)
	}
}

func TestCheckFindsEveryFault(t *testing.T) {
	pages, faults, err := Check(os.DirFS("testdata/project"))
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff([]string{"README.md", "docs/deep/bad.md", "docs/good.md"}, pages); diff != "" {
		t.Errorf("pages (-want +got):\n%s", diff)
	}
	want := []string{
		"README.md:3: broken link docs/gone.md",
		"docs/deep/bad.md:3: no test pkg/inner.TestGone",
		"docs/deep/bad.md:3: no test pkg/inner.TestAlph",
		"docs/deep/bad.md:4: no test pkg.TestAlpha",
		"docs/deep/bad.md:4: no test inner.TestAlpha",
		"docs/deep/bad.md:5: no test pkg/inner.TestMethod",
		"docs/deep/bad.md:5: no test pkg/inner.TestInComment",
		"docs/deep/bad.md:6: no test BenchmarkGone",
		"docs/deep/bad.md:6: no test TestInTestdata",
		"docs/deep/bad.md:7: no test pkg/inner.TestGone",
		"docs/deep/bad.md:13: broken link good.md",
		"docs/deep/bad.md:13: broken link gone.png",
		"docs/deep/bad.md:14: broken link ../good.md#in-code",
		"docs/deep/bad.md:14: broken link #twice",
		"docs/deep/bad.md:15: broken link ../../../project/README.md",
		"docs/deep/bad.md:17: broken link gone.md",
	}
	if diff := cmp.Diff(want, faults); diff != "" {
		t.Errorf("faults (-want +got):\n%s", diff)
	}
}
