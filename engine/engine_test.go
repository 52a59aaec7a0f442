package engine_test

import (
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/engine"
	"github.com/kinetickv/kinetickv/engine/enginetest"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestExampleConforms(t *testing.T) {
	enginetest.Run(t, func(string) (engine.Engine, error) { return new(sorted), nil })
}

// lasting outlives its drive, as a durable store would.
type lasting struct{ *sorted }

func (lasting) Durable() bool { return true }

func config(t *testing.T) engine.Config {
	return engine.Config{Engine: "sorted", Dir: t.TempDir(), Listen: "127.0.0.1:0", Capacity: 64 << 20}
}

// visit serves e, and returns the drive's cluster version, which it then sets to 7.
func visit(t *testing.T, e engine.Engine, cfg engine.Config) int64 {
	t.Helper()
	d, err := engine.Serve(e, cfg)
	must(t, err)
	defer d.Close()
	client := kineticctl.New(kineticctl.Config{Addr: d.Addr()})
	defer client.Close()
	version, err := client.ClusterVersion(t.Context())
	must(t, err)
	must(t, client.SetClusterVersion(t.Context(), version, 7))
	return version
}

func TestOnlyADurableStoreIsBelievedAfterARestart(t *testing.T) {
	for e, want := range map[engine.Engine]int64{new(sorted): 0, lasting{new(sorted)}: 7} {
		cfg := config(t)
		visit(t, e, cfg)
		if got := visit(t, e, cfg); got != want {
			t.Errorf("durable %t: the cluster version is %d, want %d", e.Durable(), got, want)
		}
	}
}

func TestServeNamesTheCause(t *testing.T) {
	used, others := config(t), lasting{new(sorted)}
	visit(t, others, used)
	foreign := &sorted{records: []engine.Change{{Key: []byte("mine"), Value: []byte("precious")}}}
	for _, c := range []struct {
		cause  string
		store  engine.Engine
		change func(*engine.Config)
	}{
		{"not this drive's", foreign, func(*engine.Config) {}},
		{"not this drive's", others, func(*engine.Config) {}},
		{"data is missing", lasting{new(sorted)}, func(c *engine.Config) { c.Dir = used.Dir }},
		{`uses the engine "sorted"`, others, func(c *engine.Config) { c.Dir, c.Engine = used.Dir, "other" }},
		{"no built-in", new(sorted), func(c *engine.Config) { c.Engine = "pebble" }},
		{"needs a Capacity", new(sorted), func(c *engine.Config) { c.Capacity = 0 }},
		{"region", new(sorted), func(c *engine.Config) { c.Join = []string{"127.0.0.1:1"} }},
	} {
		cfg := config(t)
		c.change(&cfg)
		if _, err := engine.Serve(c.store, cfg); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("got %v, want an error that says %q", err, c.cause)
		}
	}
	if len(foreign.records) != 1 {
		t.Errorf("a refused store was changed: %v", foreign.records)
	}
}
