package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
)

// testPatience bounds every wait in these tests.
const testPatience = 60 * time.Second

func TestMain(m *testing.M) {
	// The settings of whoever runs the tests must not reach the commands.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "KKV_") {
			_ = os.Unsetenv(name)
		}
	}
	// Or a role that runs here would hold every later test's cluster to its own memory budget.
	_ = os.Setenv("GOMEMLIMIT", "off")
	os.Exit(m.Run())
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shell runs kkv in this process, with some flags on every command line.
type shell struct {
	t     *testing.T
	flags []string
	stdin io.Reader
}

type outcome struct {
	code           int
	stdout, stderr string
}

// startShell starts a cluster, and returns a shell that is configured for it.
func startShell(t *testing.T, options dev.Options) (shell, *dev.Cluster) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testPatience)
	defer cancel()
	options.Dir = filepath.Join(t.TempDir(), "kkv-dev")
	cluster, err := dev.Start(ctx, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := cluster.Close(); err != nil {
			t.Error(err)
		}
	})
	return shell{t: t, flags: []string{"--config", filepath.Join(options.Dir, "client.yaml")}}, cluster
}

func (sh shell) in(t *testing.T) shell { sh.t = t; return sh }

func (sh shell) reading(stdin io.Reader) shell { sh.stdin = stdin; return sh }

func (sh shell) with(flags ...string) shell { sh.flags = slices.Concat(sh.flags, flags); return sh }

func (sh shell) runUntil(ctx context.Context, args ...string) outcome {
	var stdout, stderr strings.Builder
	if sh.stdin == nil {
		sh.stdin = strings.NewReader("")
	}
	code := run(ctx, slices.Concat(args, sh.flags), sh.stdin, &stdout, &stderr)
	return outcome{code, stdout.String(), stderr.String()}
}

func (sh shell) run(args ...string) outcome {
	ctx, cancel := context.WithTimeout(sh.t.Context(), testPatience)
	defer cancel()
	return sh.runUntil(ctx, args...)
}

// ok returns the output of a command that must succeed.
func (sh shell) ok(args ...string) string {
	sh.t.Helper()
	got := sh.run(args...)
	if got.code != exitOK {
		sh.t.Fatalf("kkv %.80q: exit %d: %s", args, got.code, got.stderr)
	}
	return got.stdout
}

func (sh shell) prints(want string, args ...string) {
	sh.t.Helper()
	if got := sh.ok(args...); got != want {
		sh.t.Errorf("kkv %.80q printed %.200q, want %.200q", args, got, want)
	}
}

func (sh shell) mentions(want string, args ...string) {
	sh.t.Helper()
	if got := sh.ok(args...); !strings.Contains(got, want) {
		sh.t.Errorf("kkv %.80q printed\n%s\nwithout %q", args, got, want)
	}
}

func (sh shell) fails(code int, message string, args ...string) {
	sh.t.Helper()
	got := sh.run(args...)
	if got.code != code || got.stdout != "" || !strings.HasPrefix(got.stderr, "kkv: ") || !strings.Contains(got.stderr, message) {
		sh.t.Errorf("kkv %.80q gave %+v, want exit %d and %q", args, got, code, message)
	}
}

// jsonOf runs a command with -o json.
func jsonOf[T any](sh shell, args ...string) (value T) {
	sh.t.Helper()
	text := sh.with("-o", "json").ok(args...)
	if err := json.Unmarshal([]byte(text), &value); err != nil || strings.Contains(text, ": null") {
		sh.t.Fatalf("kkv %q printed %s: %v", args, text, err)
	}
	return value
}

func (sh shell) await(what string, done func() bool) {
	sh.t.Helper()
	for deadline := time.Now().Add(testPatience); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			sh.t.Fatalf("gave up waiting for %s\n%s%s", what, sh.run("status").stdout, sh.run("jobs", "--all").stdout)
		}
	}
}

// settle waits until the cluster is healthy and idle.
func (sh shell) settle() {
	sh.t.Helper()
	sh.await("a healthy, idle cluster", func() bool {
		status := jsonOf[api.StatusResult](sh, "status")
		return status.Healthy && status.Jobs == 0
	})
}

// onceFree repeats a command while one of the leader's own jobs is in its way.
func (sh shell) onceFree(args ...string) (got outcome) {
	sh.t.Helper()
	sh.await("a range without a job", func() bool {
		got = sh.run(args...)
		return got.code != exitConflict
	})
	return got
}
