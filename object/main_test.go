package object_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/object"
)

// These are for the examples.
var (
	servers []string
	bucket  *object.Bucket
)

func TestMain(m *testing.M) {
	if err := runWithCluster(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runWithCluster(m *testing.M) (err error) {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "kkv-object-test")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	cluster, err := dev.Start(ctx, dev.Options{Dir: dir, Regions: 1, Nodes: 1, Drives: 3})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	servers = cluster.ClientConfig("").Servers
	kv, err := client.Open(ctx, client.Config{Servers: servers})
	if err != nil {
		return err
	}
	defer kv.Close()
	store, err := object.Open(ctx, kv, object.Options{ManualCollection: true})
	if err != nil {
		return err
	}
	if bucket, err = store.CreateBucket(ctx, "examples", ""); err == nil {
		m.Run()
	}
	return err
}
