package testutil

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Binary returns the path of kkv: that in KKV_TEST_BINARY, or else one built
// from this tree, once for each test process.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatalf("build kkv: %v", err)
	}
	return path
}

var binary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("KKV_TEST_BINARY"); path != "" {
		return filepath.Abs(path)
	}
	return build()
})

// build keeps one binary for each user and tree, so test runs leave no pile of
// them. It is replaced by a rename, as another package's tests may be running it.
func build() (string, error) {
	out, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(out)))
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	home := filepath.Join(cache, "kkv-test", fmt.Sprintf("%.8x", sha256.Sum256([]byte(root))))
	if err := os.MkdirAll(home, 0o700); err != nil {
		return "", err
	}
	work, err := os.MkdirTemp(home, "build")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(work) }()
	path, fresh := filepath.Join(home, "kkv"), filepath.Join(work, "kkv")
	_ = os.Link(path, fresh) // go build leaves a target alone if it is up to date
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", fresh, "./cmd/kkv")
	cmd.Dir, cmd.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return path, os.Rename(fresh, path)
}
