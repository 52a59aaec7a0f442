package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

const (
	redisReplicas = 2
	redisTimeout  = 30 * time.Second
	indexBatch    = 1000
)

var redisSystem = system{
	name: "redis", start: startRedis,
	about: `A primary and 2 replicas with appendfsync always, and a connection for each worker. A write is
SET and WAIT 1 in one pipeline. Reads go to the primary, which asks no majority; nearest reads go to
a replica. Redis has no key order, so a scan is ZRANGE BYLEX on a sorted set of the keys, then MGET.
That set is built, untimed, just before the scans, and only their inserts pay for it.`,
}

type redisCluster struct {
	children
	clients []*redis.Client // the primary's first
}

func startRedis(ctx context.Context, s *settings, dir string) (cluster, error) {
	c := new(redisCluster)
	if err := c.start(ctx, s, dir); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *redisCluster) start(ctx context.Context, s *settings, dir string) error {
	addrs, err := freeAddresses(1 + redisReplicas)
	if err != nil {
		return err
	}
	var follow []string
	for i, addr := range addrs {
		name := fmt.Sprint("redis", i+1)
		host, port, _ := net.SplitHostPort(addr)
		if err := os.Mkdir(filepath.Join(dir, name), 0o755); err != nil {
			return err
		}
		argv := []string{
			s.redis, "--bind", host, "--port", port, "--dir", filepath.Join(dir, name),
			"--appendonly", "yes", "--appendfsync", "always", "--save", "", "--repl-diskless-sync-delay", "0",
		}
		if err := c.spawn(dir, name, "member", slices.Concat(argv, follow)...); err != nil {
			return err
		}
		if i == 0 {
			follow = []string{"--replicaof", host, port}
		}
		if err := await(ctx, name, func(ctx context.Context) error { return listens(ctx, addr) }); err != nil {
			return err
		}
		c.clients = append(c.clients, redis.NewClient(&redis.Options{Addr: addr, PoolSize: s.workers + 8, ReadTimeout: redisTimeout, WriteTimeout: redisTimeout}))
	}
	return await(ctx, "the replicas", c.ready)
}

func listens(ctx context.Context, addr string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	return conn.Close()
}

// ready passes once every replica follows the primary, and keeps its own log.
func (c *redisCluster) ready(ctx context.Context) error {
	for _, replica := range c.clients[1:] {
		info, err := replica.Info(ctx).Result()
		if err != nil {
			return err
		}
		for _, want := range []string{"master_link_status:up", "aof_enabled:1", "aof_rewrite_in_progress:0", "aof_rewrite_scheduled:0"} {
			if !strings.Contains(info, want) {
				return fmt.Errorf("a replica does not say %s", want)
			}
		}
	}
	return c.write(ctx, redisReplicas, func(p redis.Pipeliner) { p.Set(ctx, "ready", "", 0) })
}

// write sends commands to the primary, and waits until that many replicas have them.
func (c *redisCluster) write(ctx context.Context, replicas int64, commands func(redis.Pipeliner)) error {
	pipeline := c.clients[0].Pipeline()
	commands(pipeline)
	wait := redis.NewIntCmd(ctx, "wait", replicas, redisTimeout.Milliseconds()/2)
	_ = pipeline.Process(ctx, wait) // only queues it
	if _, err := pipeline.Exec(ctx); err != nil {
		return err
	}
	if wait.Val() < replicas {
		return fmt.Errorf("%d replicas took a write, not %d", wait.Val(), replicas)
	}
	return nil
}

func (c *redisCluster) reader(nearest bool) *redis.Client {
	if nearest {
		return c.clients[1]
	}
	return c.clients[0]
}

func (c *redisCluster) Close() (err error) {
	for _, client := range c.clients {
		err = errors.Join(err, client.Close())
	}
	c.kill()
	return err
}

func (c *redisCluster) store(_ context.Context, prefix string) (ycsb.Store, error) {
	return &redisStore{redisCluster: c, set: "index:" + prefix}, nil
}

type redisStore struct {
	*redisCluster
	set     string
	indexed bool
}

func (s *redisStore) index(ctx context.Context, data *ycsb.Dataset) error {
	var members []redis.Z
	for key := range data.Keys() {
		members = append(members, redis.Z{Member: string(key)})
	}
	for batch := range slices.Chunk(members, indexBatch) {
		if err := s.write(ctx, redisReplicas, func(p redis.Pipeliner) { p.ZAdd(ctx, s.set, batch...) }); err != nil {
			return err
		}
	}
	s.indexed = true
	return nil
}

func (s *redisStore) Put(ctx context.Context, key, value []byte) error {
	return s.write(ctx, 1, func(p redis.Pipeliner) {
		p.Set(ctx, string(key), value, 0)
		if s.indexed {
			p.ZAdd(ctx, s.set, redis.Z{Member: key})
		}
	})
}

func (s *redisStore) Get(ctx context.Context, key []byte, nearest bool) ([]byte, error) {
	value, err := s.reader(nearest).Get(ctx, string(key)).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, ycsb.ErrMissing
	}
	return value, err
}

func (s *redisStore) Scan(ctx context.Context, r ycsb.Range, visit func(key, value []byte)) error {
	from := s.reader(r.Nearest)
	keys, err := from.ZRangeArgs(ctx, redis.ZRangeArgs{Key: s.set, ByLex: true, Start: "[" + string(r.Start), Stop: "(" + string(r.End), Count: int64(r.Limit)}).Result()
	if err != nil || len(keys) == 0 {
		return err
	}
	values, err := from.MGet(ctx, keys...).Result()
	for i, value := range values {
		if text, found := value.(string); found {
			visit(readOnly(keys[i]), readOnly(text))
		}
	}
	return err
}

// readOnly spares Redis a copy that the other systems' clients do not need.
func readOnly(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }
