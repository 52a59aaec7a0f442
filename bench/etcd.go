package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"go.etcd.io/etcd/api/v3/version"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

const etcdMembers = 3

var etcdSystem = system{
	name: "etcd", start: startEtcd,
	about: "v" + version.Version + `, 3 member processes with defaults, and one client that knows them all. Nearest reads
are serializable ones. A scan has a limit, and a range end 200 keys ahead, as on every system.`,
}

type etcdCluster struct {
	children
	client *clientv3.Client
}

func startEtcd(ctx context.Context, s *settings, dir string) (cluster, error) {
	c := new(etcdCluster)
	if err := c.start(ctx, s.etcd, dir); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *etcdCluster) start(ctx context.Context, binary, dir string) error {
	addrs, err := freeAddresses(2 * etcdMembers)
	if err != nil {
		return err
	}
	endpoints, peers := addrs[:etcdMembers], addrs[etcdMembers:]
	var founders []string
	for i, peer := range peers {
		founders = append(founders, fmt.Sprintf("etcd%d=http://%s", i+1, peer))
	}
	for i, founder := range founders {
		name, peer, _ := strings.Cut(founder, "=")
		err := c.spawn(dir, name, "member", binary, "--name", name, "--data-dir", filepath.Join(dir, name),
			"--listen-client-urls", "http://"+endpoints[i], "--advertise-client-urls", "http://"+endpoints[i],
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", strings.Join(founders, ","))
		if err != nil {
			return err
		}
	}
	if c.client, err = clientv3.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop()}); err != nil {
		return err
	}
	return await(ctx, "etcd", func(ctx context.Context) error {
		for _, endpoint := range endpoints {
			if status, err := c.client.Status(ctx, endpoint); err != nil {
				return err
			} else if status.Leader == 0 {
				return fmt.Errorf("%s knows no leader", endpoint)
			}
		}
		_, err := c.client.Get(ctx, "ready")
		return err
	})
}

func (c *etcdCluster) Close() error {
	if c.client != nil {
		_ = c.client.Close() // it reports its own cancellation
	}
	c.kill()
	return nil
}

func (c *etcdCluster) store(context.Context, string) (ycsb.Store, error) { return c, nil }

func (c *etcdCluster) Put(ctx context.Context, key, value []byte) error {
	_, err := c.client.Put(ctx, string(key), string(value))
	return err
}

func (c *etcdCluster) read(ctx context.Context, key []byte, nearest bool, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	if nearest {
		options = append(options, clientv3.WithSerializable())
	}
	return c.client.Get(ctx, string(key), options...)
}

func (c *etcdCluster) Get(ctx context.Context, key []byte, nearest bool) ([]byte, error) {
	response, err := c.read(ctx, key, nearest)
	if err != nil {
		return nil, err
	} else if len(response.Kvs) == 0 {
		return nil, ycsb.ErrMissing
	}
	return response.Kvs[0].Value, nil
}

func (c *etcdCluster) Scan(ctx context.Context, r ycsb.Range, visit func(key, value []byte)) error {
	response, err := c.read(ctx, r.Start, r.Nearest, clientv3.WithRange(string(r.End)), clientv3.WithLimit(int64(r.Limit)))
	if err != nil {
		return err
	}
	for _, item := range response.Kvs {
		visit(item.Key, item.Value)
	}
	return nil
}
