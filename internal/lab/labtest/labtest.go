// Package labtest ties a lab to a test.
package labtest

import (
	"context"
	"testing"
	"time"

	"rplfwd/internal/lab"
	"rplfwd/internal/need"
)

// patience bounds a test that waits for something that never happens.
const patience = 30 * time.Second

// New returns a namespace for each name, and a context for the test's waits.
// Both end with the test. It needs root.
func New(t testing.TB, names ...string) (context.Context, []*lab.Namespace) {
	t.Helper()
	need.Root(t)
	l := new(lab.Lab)
	t.Cleanup(func() { Must(t, l.Close()) })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	var namespaces []*lab.Namespace
	for _, name := range names {
		n, err := l.Namespace(name)
		Must(t, err)
		namespaces = append(namespaces, n)
	}
	return ctx, namespaces
}

// PinToOneCPU keeps the rest of a test on one CPU. Its thread ends with it.
func PinToOneCPU(t testing.TB) {
	t.Helper()
	_, err := lab.PinToCPU(0)
	Must(t, err)
}

// Must stops the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
