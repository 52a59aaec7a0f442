package main

import (
	"context"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// These suites compare Kinetic KV with itself.
var (
	costs = comparison{file: "costs", show: showRatios, only: []string{"load", "a", "c", "c-nearest", "get-single", "e", "put-1mib"}, systems: []system{
		kkvSystem,
		{name: "tls", about: "With TLS on every port, and credentials.", start: kkvShape{secure: true}.system},
		{name: "standard", about: "With drives that offer no extensions.", start: kkvShape{standard: true}.system},
		{name: "msgpack", about: "Through one connection to the msgpack port of a server in the client's region.", start: startGateway},
	}}
	moreKeys = comparison{file: "keys", show: showRatios, only: []string{"load", "a", "c", "e"}, systems: []system{
		kkvSystem,
		{name: "10x-keys", about: "With ten times the keys.", start: kkvShape{}.system, keyFactor: 10},
	}}
	moreDrives = comparison{file: "drives", show: showRatios, only: []string{"load", "a", "c", "put-single", "get-single"}, systems: []system{
		{name: "9-drives", about: "A hashed table over 3 ranges. This suite loads a fifth of the keys.", start: kkvShape{hashed: true}.system, keyFactor: 0.2},
		{name: "90-drives", about: "Over 30 ranges. Each drive is a process, and all share the machine.", start: startWide, keyFactor: 0.2},
		{name: "90-drives-busy", about: "With ten times the workers too, so that as many share each sync and system call.", start: startWide, keyFactor: 0.2, workerFactor: 10},
	}}
)

func startWide(ctx context.Context, s *settings, dir string) (cluster, error) {
	return kkvShape{hashed: true, rangesEach: s.scale(10, 2)}.system(ctx, s, dir)
}

// gateway is a cluster that is used as other languages use it.
type gateway struct {
	*kkvCluster
	pool *rpc.Pool
}

func startGateway(ctx context.Context, s *settings, dir string) (cluster, error) {
	c, err := kkvShape{}.start(ctx, s, dir)
	return gateway{c, rpc.NewPool()}, err
}

func (g gateway) Close() error {
	g.pool.Close()
	return g.kkvCluster.Close()
}

func (g gateway) store(ctx context.Context, prefix string) (ycsb.Store, error) {
	_, err := g.kkvCluster.store(ctx, prefix)
	return gatewayStore{g.pool, g.ClientConfig("").Servers[0], prefix}, err
}

type gatewayStore struct {
	pool        *rpc.Pool
	addr, table string
}

func call[A, R any](ctx context.Context, g gatewayStore, method api.Method[A, R], args A) (R, error) {
	return rpc.Call[R](ctx, g.pool, g.addr, string(method), args)
}

func consistency(nearest bool) string {
	if nearest {
		return "nearest"
	}
	return ""
}

func (g gatewayStore) Put(ctx context.Context, key, value []byte) error {
	_, err := call(ctx, g, api.Put, api.PutArgs{DeleteArgs: api.DeleteArgs{Table: g.table, Key: key}, Value: &value})
	return err
}

func (g gatewayStore) Get(ctx context.Context, key []byte, nearest bool) ([]byte, error) {
	got, err := call(ctx, g, api.Get, api.GetArgs{Table: g.table, Key: key, Consistency: consistency(nearest)})
	if rpc.CodeOf(err) == rpc.CodeNotFound {
		return nil, ycsb.ErrMissing
	}
	return got.Value, err
}

func (g gatewayStore) Scan(ctx context.Context, r ycsb.Range, visit func(key, value []byte)) error {
	args := api.ScanArgs{Table: g.table, Start: r.Start, End: r.End, Limit: uint32(r.Limit), Consistency: consistency(r.Nearest)}
	for {
		page, err := call(ctx, g, api.Scan, args)
		for _, item := range page.Items {
			visit(item.Key, item.Value)
			args.After, args.Limit = item.Key, args.Limit-1
		}
		if err != nil || !page.More || args.Limit == 0 {
			return err
		}
	}
}
