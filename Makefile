GO ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
FUZZTIME ?= 30s
SOAK ?= 10m
GOLANGCI_LINT_VERSION := v2.15.0
PLATFORMS := linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

# The race detector needs cgo, and so a C compiler. CI must never go without it.
RACE ?= $(shell [ -n "$$CI" ] || { [ "$$($(GO) env CGO_ENABLED)" = 1 ] && command -v $$($(GO) env CC) >/dev/null; } && echo -race)
# sync.Pool drops items under the race detector, so allocations are counted in a run without it.
WITHOUT_RACE = $(sort $(dir $(shell grep -rl --include '*_test.go' '^//go:build.*!race' .)))
BUILD = CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-s -w -X main.release=$(VERSION)'
GOLANGCI_LINT := .cache/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint

.PHONY: build run test test-long test-browser soak bench conformance fuzz lint dist clean help

build: ## build bin/terrace
	$(BUILD) -o bin/terrace ./cmd/terrace

run: build ## run the demo; ARGS='--nodes 3' for a cluster
	@exec bin/terrace demo $(ARGS)

test: ## run the tests, under the race detector where there is a C compiler
	$(GO) test $(RACE) -timeout 20m $(ARGS) ./...
	$(if $(RACE),$(GO) test -run Alloc $(WITHOUT_RACE))

# No race detector here: it would multiply the resident memory that these runs check.
test-long: ## run the same tests at full size
	TERRACE_LONG=1 $(GO) test -p 1 -count 1 -timeout 3h $(ARGS) ./...

test-browser: ## test the dashboard in headless Chromium
	$(GO) test $(RACE) -tags browser -count 1 -run Browser $(ARGS) ./e2e/...

soak: ## run a cluster under load and faults for ten minutes; SEED=n repeats a run
	TERRACE_SOAK=$(SOAK) TERRACE_SEED=$(SEED) $(GO) test -v -count 1 -timeout 0 $(ARGS) ./e2e/soak

bench: ## measure speed beside other caches; ARGS=-help lists the options
	$(GO) run ./e2e/cmd/bench $(ARGS)

conformance: ## run the public HTTP caching suite; ARGS=-help lists the options
	$(GO) run ./e2e/cmd/conformance $(ARGS)

fuzz: ## run every fuzz target for FUZZTIME
	@set -e; packages=$$($(GO) list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.Dir}}{{end}}' ./...); \
	echo "$$packages" | while read -r package; do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\)(.*/\1/p' "$$package"/*_test.go); do \
			echo "$$target in .$${package#"$$PWD"}"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x "$$package"; \
		done; \
	done

lint: $(GOLANGCI_LINT) ## run gofmt, go vet and golangci-lint on all code, tests included
	@unformatted=$$(gofmt -l .) && [ -z "$$unformatted" ] || { echo "gofmt would change: $$unformatted"; exit 1; }
	$(GO) build ./...
	$(GO) vet -tags browser ./...
	GOOS=darwin GOARCH=arm64 $(GO) vet -tags browser ./...
	$(GOLANGCI_LINT) run --build-tags browser ./...

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/$(@D)" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

dist: ## build an archive in dist/ for each platform
	rm -rf dist
	@set -e; for platform in $(PLATFORMS); do \
		name=terrace-$(or $(VERSION),devel)-$${platform%/*}-$${platform#*/}; \
		echo dist/$$name.tar.gz; \
		GOOS=$${platform%/*} GOARCH=$${platform#*/} $(BUILD) -o dist/$$name/terrace ./cmd/terrace; \
		cp -R $(wildcard README.md LICENSE) configs docs dist/$$name; \
		tar -C dist -czf dist/$$name.tar.gz $$name; \
	done
	cd dist && $(if $(shell command -v sha256sum),sha256sum,shasum -a 256) *.tar.gz > SHA256SUMS

clean: ## remove what was built
	rm -rf bin dist

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-14s%s\n", $$1, $$2 }' Makefile
