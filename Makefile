GO ?= go
GOLANGCI_LINT ?= golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: build demo test lint generate bench fuzz soak clean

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

# Runs each fuzz target that FUZZ matches for FUZZTIME, on one worker, and fails if any did.
FUZZ ?= .
FUZZTIME ?= 2m
fuzz:
	@failed=; for package in $$($(GO) list ./...); do \
		targets=$$($(GO) test -list '$(FUZZ)' $$package) || exit 1; \
		for target in $$(echo "$$targets" | grep '^Fuzz'); do \
			echo "== $$package $$target"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 10x -parallel 1 $$package || \
				failed="$$failed $$package.$$target"; \
		done; \
	done; [ -z "$$failed" ] || { echo "Failed:$$failed"; exit 1; }

# Ends after SOAKROUNDS or SOAKTIME, whichever comes first.
SOAKROUNDS ?= 5000
SOAKTIME ?= 5m
soak:
	$(GO) test $(if $(SUDO),-exec '$(SUDO) env "PATH=$(PATH)"') -count 1 -timeout 0 -v -run '^TestSoak$$' ./internal/e2e \
		-soak-rounds $(SOAKROUNDS) -soak-time $(SOAKTIME)

clean:
	rm -rf bin
