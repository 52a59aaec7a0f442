package testutil

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
)

// tailSize is how much of each member's log a failed test shows.
const tailSize = 2 << 10

// Cluster starts a cluster, in a temporary directory unless o names one, and closes
// it when the test ends. If the test fails, it logs the end of every member's log.
func Cluster(t testing.TB, o dev.Options) *dev.Cluster {
	t.Helper()
	if o.Dir == "" {
		o.Dir = t.TempDir()
	}
	c, err := dev.Start(t.Context(), o)
	if err != nil {
		logTails(t, o.Dir)
		t.Fatalf("start a cluster: %v", err)
	}
	t.Cleanup(func() {
		failed := t.Failed()
		if failed { // before the logs fill with the shutdown
			logTails(t, o.Dir)
		}
		if err := c.Close(); err != nil {
			t.Errorf("close the cluster: %v", err)
			if !failed {
				logTails(t, o.Dir)
			}
		}
	})
	return c
}

// Client opens a client in a region, by default the first, and closes it when the test ends.
func Client(t testing.TB, c *dev.Cluster, region string) *client.Client {
	t.Helper()
	kv, err := client.Open(t.Context(), c.ClientConfig(region))
	if err != nil {
		t.Fatalf("open a client in region %q: %v", region, err)
	}
	t.Cleanup(func() { _ = kv.Close() })
	return kv
}

func logTails(t testing.TB, dir string) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(dir, "logs", "*.log"))
	for _, path := range paths {
		if text := tail(path); len(text) > 0 {
			t.Logf("end of %s:\n%s", filepath.Base(path), text)
		}
	}
}

// tail returns the last whole lines of a file.
func tail(path string) []byte {
	f, err := os.Open(path)
	if err != nil {
		return []byte(err.Error())
	}
	defer func() { _ = f.Close() }()
	_, short := f.Seek(-tailSize, io.SeekEnd) // a shorter file is read from its start
	text, _ := io.ReadAll(io.LimitReader(f, tailSize))
	if short == nil {
		text = text[bytes.IndexByte(text, '\n')+1:]
	}
	return bytes.TrimSpace(text)
}
