package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const (
	east, west, south = "us-east", "eu-west", "ap-south"
	// patience bounds every wait for something that should happen.
	patience = 30 * time.Second
)

// shared has three regions of two ranges. Tests that harm a cluster start their own.
var shared *dev.Cluster

// servers is for the examples.
var servers []string

func TestMain(m *testing.M) {
	if err := runShared(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runShared(m *testing.M) error {
	dir, err := os.MkdirTemp("", "kkv-client-test")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	shared, err = dev.Start(context.Background(), dev.Options{Dir: dir, Nodes: 1, Drives: 7, Ranges: 2, DriveCapacity: 1 << 30})
	if err != nil {
		return err
	}
	servers = shared.ClientConfig(east).Servers
	m.Run()
	return shared.Close()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var classes = []error{
	client.ErrNotFound, client.ErrConflict, client.ErrOutcomeUnknown, client.ErrUnavailable, client.ErrInvalid,
	client.ErrDenied, client.ErrNoTable, client.ErrNoSpace, client.ErrCorrupt, client.ErrClosed,
}

// fails checks that err is of that class and of no other, and that it says these words.
func fails(t *testing.T, err, class error, words ...string) {
	t.Helper()
	for _, other := range classes {
		if errors.Is(err, other) != errors.Is(class, other) {
			t.Fatalf("got the error %v, want only the class %q", err, class)
		}
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("the error %q does not say %q", err, word)
		}
	}
}

func errOf[T any](_ T, err error) error { return err }

var names atomic.Int64

// unique keeps tests, and repeated runs of one, apart in the shared cluster.
func unique(prefix string) string { return fmt.Sprintf("%s-%d", prefix, names.Add(1)) }

func open(t *testing.T, region string) *client.Client {
	t.Helper()
	return testutil.Client(t, shared, region)
}

func newTable(t *testing.T, kv *client.Client, options client.TableOptions) (*client.Table, string) {
	t.Helper()
	name := unique("table")
	must(t, errOf(kv.CreateTable(t.Context(), name, options)))
	return kv.Table(name), name
}

func put(t *testing.T, table *client.Table, key, value string, options ...client.WriteOption) client.Version {
	t.Helper()
	version, err := table.Put(t.Context(), []byte(key), []byte(value), options...)
	must(t, err)
	return version
}

func holds(t *testing.T, table *client.Table, key, value string, options ...client.ReadOption) client.Item {
	t.Helper()
	item, err := table.Get(t.Context(), []byte(key), options...)
	must(t, err)
	if string(item.Key) != key || item.Value == nil || !bytes.Equal(item.Value, []byte(value)) {
		t.Fatalf("get %.40q gave %.40q = %.40q, want %.40q", key, item.Key, item.Value, value)
	}
	return item
}

func collect(ctx context.Context, table *client.Table, options client.ScanOptions) (items []client.Item, err error) {
	for item, err := range table.Scan(ctx, options) {
		if err != nil {
			return items, err
		}
		items = append(items, item)
	}
	return items, nil
}

// spread is one key in each of the shared cluster's six ranges.
var spread = []string{"\x10", "\x40", "\x60", "\x90", "\xc0", "\xf0"}
