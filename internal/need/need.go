// Package need lets a test state what it needs from the machine. Where that is
// missing the test skips with the reason, or fails if RPLFWD_NO_SKIP is set, as
// it is in CI.
package need

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Root stops the test unless it runs as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		missing(t, "needs root, for network namespaces and BPF")
	}
}

// Tool returns the path of an outside program, or stops the test.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		missing(t, "needs "+name+" on the PATH")
	}
	return path
}

// Capture returns the path of a capture of another stack's traffic. These are
// not part of the project, so without RPLFWD_CAPTURES the test always skips.
func Capture(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("RPLFWD_CAPTURES")
	if dir == "" {
		t.Skip("needs RPLFWD_CAPTURES, a folder of other stacks' captures")
	}
	return filepath.Join(dir, name)
}

func missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("RPLFWD_NO_SKIP") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
