package testutil

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
)

const (
	// tailSize is how much of each member's log a failed test looks at.
	tailSize = 2 << 10
	// maxLines and maxLineSize keep one failure's logs from burying the next failure.
	maxLines, maxLineSize = 8, 240
)

// crashPattern matches the start of what the Go runtime prints as a process dies.
var crashPattern = regexp.MustCompile(`(?m)^(panic|fatal error): .*(\n.*){0,10}`)

// Cluster starts a cluster, in a temporary directory unless o names one, and closes
// it when the test ends. If the test fails, it logs the end of the members' logs.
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

// logTails shows any member's crash, and the last few lines that the members logged
// between them. With -v it shows the end of each log.
func logTails(t testing.TB, dir string) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(dir, "logs", "*.log"))
	var crashes, lines []string
	for _, path := range paths {
		text := tail(path)
		if testing.Verbose() && len(text) > 0 {
			t.Logf("end of %s:\n%s", filepath.Base(path), text)
		}
		for line := range strings.Lines(string(text)) {
			if strings.HasPrefix(line, "time=") {
				lines = append(lines, fmt.Sprintf("%.*s", maxLineSize, strings.TrimSpace(line)))
			}
		}
		whole, _ := os.ReadFile(path)
		if crash := crashPattern.Find(whole); crash != nil {
			crashes = append(crashes, fmt.Sprintf("%s: %s", filepath.Base(path), crash))
		}
	}
	slices.Sort(lines) // by time
	t.Logf("the members' last lines:\n%s", strings.Join(append(crashes, lines[max(len(lines)-maxLines, 0):]...), "\n"))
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
