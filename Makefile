GO ?= go
GOLANGCI_LINT ?= golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: build demo test lint generate bench clean

build:
	CGO_ENABLED=0 $(GO) build -o bin/rplfwd ./cmd/rplfwd

demo: build
	$(SUDO) bin/rplfwd demo

# RACE=1 adds the race detector, which needs a C compiler. Tests that need root
# skip without it.
test:
	$(GO) test $(if $(filter 1,$(RACE)),-race) ./...

lint:
	$(GOLANGCI_LINT) run ./...

# Rebuilds the committed BPF object. Needs clang-16, llvm-16 and libbpf-dev.
generate:
	$(GO) generate ./...

# BENCH is a pattern that picks benchmarks.
BENCH ?= .
bench:
	$(GO) test $(if $(SUDO),-exec $(SUDO)) -run '^$$' -bench '$(BENCH)' -benchtime 2s ./bench

clean:
	rm -rf bin
