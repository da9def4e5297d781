// Package e2e has only tests. They build rplfwd, with the race detector if they
// have it themselves, and run it in namespaces as a user would.
package e2e
