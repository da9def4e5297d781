GO ?= go
GOLANGCI_LINT ?= golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
GIT := git -c safe.directory='$(CURDIR)'
# Empty outside a git checkout, also in a copy that lies within another project's.
COMMIT = $(if $(wildcard .git),$(shell $(GIT) rev-parse HEAD)$(if $(shell $(GIT) status --porcelain),-modified))
BUILD = CGO_ENABLED=0 $(GO) build -trimpath -buildvcs=false -ldflags '-X main.linkedCommit=$(COMMIT) $(STRIP)'

.PHONY: build dist demo test lint generate bench fuzz soak clean

build:
	$(BUILD) -o bin/rplfwd ./cmd/rplfwd

# Static binaries and Debian packages, in dist/. Needs dpkg-deb. The default VERSION
# sorts by the time of the commit, and before any release.
ARCHES = amd64 arm64
MAINTAINER = The rplfwd authors
SOURCE_DATE_EPOCH ?= $(if $(COMMIT),$(shell $(GIT) log -1 --no-show-signature --format=%ct),$(shell date +%s))
VERSION = 0~$(shell date -u -d @$(SOURCE_DATE_EPOCH) +%Y%m%d.%H%M%S)+$(or $(shell echo $(COMMIT) | sed -E 's/^(.{12})[^-]*/\1/; s/-/./'),unknown)
dist: STRIP = -s -w
dist:
	rm -rf dist
	GOOS= GOARCH= $(BUILD) -o bin/rplfwd ./cmd/rplfwd
	for arch in $(ARCHES); do GOOS=linux GOARCH=$$arch $(BUILD) -o dist/rplfwd-linux-$$arch ./cmd/rplfwd || exit; done
	GO='$(GO)' VERSION='$(VERSION)' MAINTAINER='$(MAINTAINER)' SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) packaging/make-debs $(ARCHES)
	cd dist && sha256sum rplfwd* >SHA256SUMS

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
	$(GO) test $(if $(SUDO),-exec $(SUDO)) -run '^$$' -bench '$(value BENCH)' -benchtime 2s ./bench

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
	rm -rf bin dist
