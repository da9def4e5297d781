package main

import (
	"runtime"
	"testing"
)

// Go stamps no commit into a test. The tests in packaging have builds with one.
func TestVersionAdmitsThatItsCommitIsUnknown(t *testing.T) {
	if stampedCommit() != "" {
		t.Skip("built with -buildvcs=true")
	}
	invoke(t, "version").expect(t, outcome{Stdout: "rplfwd commit unknown, " + runtime.Version() + " linux/" + runtime.GOARCH + "\n"})
}
