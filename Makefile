# Everything here needs only Go and make, except test-system and test-race (a C compiler).
GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LINTER  ?= $(GO) run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
# Whole-cluster tests wait much of the time. They run last and alone, since they starve beside a compiler.
PARALLEL ?= 4
export CGO_ENABLED = 0

# Packages with concurrent code whose tests stay within one process.
RACE = ./client ./object ./internal/mount ./internal/s3/... ./gossip ./kineticctl ./server ./internal/api ./internal/drive/... \
       ./internal/console ./internal/fleet ./internal/pki ./internal/web ./internal/drivehttp ./internal/kinetic/... ./internal/rpc

.PHONY: build demo test test-race test-system test-teeth fuzz lint vet clean

build: ## bin/kkv
	$(GO) build -ldflags '-X main.version=$(VERSION)' -o bin/kkv ./cmd/kkv

demo: build ## Store this folder in three regions, kill things, and read it back
	bin/kkv dev --demo .

test: build ## Unit, property, simulation and whole-cluster tests
	KKV_TEST_BINARY=$(CURDIR)/bin/kkv $(GO) test -parallel 2 -timeout 9m $$($(GO) list ./... | grep -v /integration$$)
	KKV_TEST_BINARY=$(CURDIR)/bin/kkv $(GO) test -parallel $(PARALLEL) -timeout 9m ./integration

test-race: build ## The concurrent packages under the race detector
	KKV_TEST_BINARY=$(CURDIR)/bin/kkv CGO_ENABLED=1 $(GO) test -race -p 1 -parallel 2 -timeout 9m $(RACE)

test-system: build ## Tests that need root or Debian packages
	KKV_TEST_BINARY=$(CURDIR)/bin/kkv $(GO) test -tags system -timeout 15m -run '^TestSystem' ./integration

test-teeth: ## Each known shortcut, patched into the protocol, must fail the simulation
	$(GO) test -tags teeth -timeout 9m -run '^TestTeeth' ./internal/simulation

FUZZ      = internal/kinetic:FuzzFrame internal/rpc:FuzzDecode internal/replica:FuzzParseVersion \
            fsm:FuzzCommand fsm:FuzzSnapshot internal/dump:FuzzRead object:FuzzRecord internal/s3/sigv4:FuzzRequest
FUZZTIME ?= 5000x

fuzz: ## The parsers, from their seed inputs
	@set -e; for target in $(FUZZ); do \
		$(GO) test -run '^$$' -fuzz "^$${target#*:}$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 100x "./$${target%:*}"; \
	done

lint:
	$(LINTER) run --build-tags system,teeth ./...

vet:
	$(GO) vet -tags system,teeth ./...

clean:
	rm -rf bin dist bench/out

include dist.mk bench.mk
