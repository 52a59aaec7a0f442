# Everything here needs only Go and make, except test-system and test-race (a C compiler).
GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LINTER  ?= $(GO) run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
export CGO_ENABLED = 0

# Go's cache of results cannot tell that the binary has changed, hence -count=1.
TEST = KKV_TEST_BINARY='$(CURDIR)/bin/kkv' $(GO) test -count=1 -vet=off -timeout 9m
LONG = ^Test(Counter|ChaosEveryFault|JobsLeaderKilled|JobsDriveKilled|JobsSplitUnderLoad|PurgeKeepsUp)

# Packages with concurrent code whose tests stay within one process.
RACE = ./client ./object ./internal/mount ./internal/s3/... ./gossip ./kineticctl ./server ./internal/api ./internal/drive/... \
       ./internal/console ./internal/fleet ./internal/pki ./internal/web ./internal/drivehttp ./internal/kinetic/... ./internal/rpc

.PHONY: build demo test test-long test-race test-system test-teeth test-install baseline fuzz lint vet clean

build: ## bin/kkv
	$(GO) build -ldflags '-X main.version=$(VERSION)' -o bin/kkv ./cmd/kkv

demo: build ## Store this folder in three regions, kill things, and read it back
	bin/kkv dev --demo .

# Whole-cluster tests run last and alone, since they starve beside a compiler. They take
# turns by themselves, so -parallel has only to let those through that merely wait.
CLUSTERS = $(TEST) -parallel 64

test: build ## Unit, property, simulation and whole-cluster tests
	$(TEST) -p 3 -parallel 3 ./server $$($(GO) list ./... | grep -vE '/(integration|server)$$')
	$(CLUSTERS) -skip '$(LONG)' ./integration

test-long: build ## The whole-cluster tests that take the most CPU
	$(CLUSTERS) -run '$(LONG)' ./integration

test-race: build ## The concurrent packages under the race detector
	CGO_ENABLED=1 GORACE=atexit_sleep_ms=0 $(TEST) -race -p 2 -parallel 2 $(RACE)

test-system: build ## Tests that need root or Debian packages
	$(TEST) -tags system -timeout 15m -run '^TestSystem' ./integration

test-teeth: ## Each known shortcut, patched into the protocol, must fail the simulation
	$(TEST) -tags teeth -run '^TestTeeth' ./internal/simulation

test-install: ## The demo from the archive, the .deb and "go install", and a client in another module
	$(TEST) -tags system -timeout 15m -run '^TestInstall' ./integration

# REPLACE=1 also drops what is gone, and rewrites this release's data set. That breaks what has been released.
baseline: build ## Record additions to the public surface, and a new release's data set
	KKV_TEST_BASELINE=$(if $(REPLACE),replace,add) $(TEST) -run '^TestBaseline' ./internal/surface ./cmd/kkv ./integration

FUZZ      = internal/kinetic:FuzzFrame internal/rpc:FuzzDecode internal/replica:FuzzParseVersion \
            fsm:FuzzCommand fsm:FuzzSnapshot internal/dump:FuzzRead object:FuzzRecord internal/s3/sigv4:FuzzRequest
FUZZTIME ?= 5000x

# "go test -fuzz" would compile every dependency again. This traces only the parser's own package.
fuzz: ## The parsers, from their seed inputs
	@set -e; for target in $(FUZZ); do \
		echo "$$target"; \
		$(GO) test -c -vet=off -gcflags=-d=libfuzzer -ldflags=-w -o bin/fuzz.test "./$${target%:*}"; \
		(cd "$${target%:*}" && '$(CURDIR)/bin/fuzz.test' -test.run '^$$' -test.fuzz "^$${target#*:}$$" \
			-test.fuzztime $(FUZZTIME) -test.fuzzminimizetime 100x -test.fuzzcachedir '$(CURDIR)/bin/corpus'); \
	done

lint:
	$(LINTER) run --build-tags system,teeth ./...

vet:
	$(GO) vet -tags system,teeth ./...

clean:
	rm -rf bin dist bench/out

include dist.mk bench.mk
