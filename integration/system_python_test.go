//go:build system

package integration

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// pythonWithMsgpack tries the system's Python first, which is the one that
// Debian's python3-msgpack installs into.
func pythonWithMsgpack(t *testing.T) string {
	t.Helper()
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.CommandContext(t.Context(), python, "-c", "import msgpack").Run() == nil {
			return python
		}
	}
	const missing = "no python3 can import msgpack; install python3-msgpack"
	if os.Getenv("CI") != "" {
		t.Fatal(missing)
	}
	t.Skip(missing)
	return ""
}

func TestSystemPythonExample(t *testing.T) {
	t.Run("plain", func(t *testing.T) { runPythonExample(t, false) })
	t.Run("secure", func(t *testing.T) { runPythonExample(t, true) })
}

func runPythonExample(t *testing.T, secure bool) {
	python := pythonWithMsgpack(t)
	cluster := testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3, Secure: secure, Binary: testutil.Binary(t)})
	cfg := cluster.ClientConfig("eu-west")
	args := []string{"../examples/python/kkv.py", cfg.Servers[0]}
	if secure {
		token := filepath.Join(t.TempDir(), "token")
		if err := os.WriteFile(token, []byte(cfg.Token+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		args = append(args, cfg.CA, token)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, python, args...).CombinedOutput()
	const want = "too late for snow\ncity/Dublin: rain\ncity/Mumbai: sunny\ncity/Washington: sunny\nafter the delete: not_found\n"
	if err != nil || string(out) != want {
		t.Fatalf("the example ended with %v, and printed:\n%s", err, out)
	}
	item, err := testutil.Client(t, cluster, "ap-south").Get(ctx, []byte("city/Dublin"))
	if err != nil || string(item.Value) != "rain" {
		t.Errorf("Go reads what Python wrote as %q: %v", item.Value, err)
	}
}
