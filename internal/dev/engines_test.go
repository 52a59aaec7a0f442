package dev_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

func TestClusterInMemoryStartsAfresh(t *testing.T) {
	t.Parallel()
	o := dev.Options{Dir: t.TempDir(), Regions: 1, Nodes: 1, Drives: 3, Engines: []string{"memory"}}
	for range 2 {
		c := testutil.Cluster(t, o)
		kv := testutil.Client(t, c, "")
		_, err := kv.Put(t.Context(), []byte("k"), []byte("v"), client.IfAbsent())
		if err := errors.Join(err, kv.Close(), c.Close()); err != nil {
			t.Fatal(err)
		}
		o.Engines = nil // the directory remembers
	}
}

func TestVolatileMajorityHasToBeAskedFor(t *testing.T) {
	t.Parallel()
	o := dev.Options{Dir: t.TempDir(), Nodes: 1, Drives: 3, Engines: []string{"memory", "memory", "pebble"}}
	c, err := dev.Start(t.Context(), o)
	if err == nil {
		_ = c.Close()
	}
	if _, misfit := errors.AsType[dev.ShapeError](err); !misfit || !strings.Contains(err.Error(), "--volatile-copies any") {
		t.Fatalf("got %v, want a refusal that names the option", err)
	}
}
