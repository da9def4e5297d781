// Package bench holds the benchmarks. docs/performance.md explains them.
//
//	sudo go test -run '^$' -bench . ./bench
package bench
