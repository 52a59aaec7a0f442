# Measurements. They are a module of their own, so that the peers stay out of go.mod.
# BENCH passes flags, as in: make bench BENCH='-systems kkv -workloads a,c -repeats 1 -cpu'
BENCH ?=

.PHONY: bench bench-tools bench-lint bench-smoke

# -mod=mod lets bench/go.mod follow the root module's requirements.
bench-tools: build
	cd bench && $(GO) build -mod=mod -o out/ . ./etcd
	bench/redis.sh bench/out/redis

bench: bench-tools ## Kinetic KV beside etcd and Redis, into bench/out; BENCH=-h lists other suites
	cd bench && out/bench -redis out/redis/redis-server $(BENCH)

bench-lint:
	cd bench && $(GO) vet ./... && $(LINTER) run ./...

bench-smoke: bench-tools ## Every suite runs, too briefly to measure anything
	cd bench && $(GO) test . && out/bench -redis out/redis/redis-server -out out/smoke -suites all -smoke \
		-keys 200 -workers 8 -duration 100ms -warm-up 0 -repeats 1 -cpu
