package demo

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sample makes a folder with three files to store, and others to leave out.
func sample(t *testing.T) string {
	root := filepath.Join(t.TempDir(), "bin") // a name that is skipped only below the root
	for name, size := range map[string]int{
		"empty": 0, "sub/small": 10, "large": 2*client.MaxValueSize + 1, "huge": maxBytes + 1,
		".git/HEAD": 1, "bin/kkv": 1, "cluster/dev.yaml": 1, "cluster/dev.lock": 0, "cluster/secret": 1,
	} {
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, generate("", 1, size, size)[0].value, 0o644))
	}
	must(t, os.Symlink("large", filepath.Join(root, "link")))
	return root
}

func TestReadFolder(t *testing.T) {
	root := sample(t)
	f, err := readFolder(t.Context(), root)
	must(t, err)
	var keys []string
	for _, r := range f.records {
		keys = append(keys, strings.TrimPrefix(string(r.key), "demo/files/"))
	}
	if want := []string{"empty#0", "large#0", "large#1", "large#2", "sub/small#0"}; !slices.Equal(keys, want) || f.files != 3 || !f.partial {
		t.Fatalf("read %d files as %q; partial: %v", f.files, keys, f.partial)
	}
	large, err := os.ReadFile(filepath.Join(root, "large"))
	must(t, err)
	if !bytes.Equal(slices.Concat(f.records[1].value, f.records[2].value, f.records[3].value), large) {
		t.Error("the chunks do not make up the file")
	}
	for _, bad := range []string{t.TempDir(), filepath.Join(root, "missing"), filepath.Join(root, "large")} {
		if _, err := readFolder(t.Context(), bad); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}

func TestCompareNoticesDamage(t *testing.T) {
	t.Parallel()
	cluster, err := dev.Start(t.Context(), dev.Options{Dir: t.TempDir(), Regions: 1, Nodes: 1, Drives: 3})
	must(t, err)
	defer cluster.Close()
	c, err := client.Open(t.Context(), cluster.ClientConfig(""))
	must(t, err)
	defer c.Close()
	records := generate("r", 3, 10, 10)
	d := &demo{out: t.Output(), writer: c}
	must(t, d.store(t.Context(), records[:2]))
	must(t, compare(t.Context(), c, records[:2]))
	for cause, expected := range map[string][]record{
		"not found": records, "lists 2 keys": records[:1], "differ": {records[0], {records[1].key, records[2].value}},
	} {
		if err := compare(t.Context(), c, expected); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error with %q", err, cause)
		}
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	binary, temp := testutil.Binary(t), t.TempDir()
	cmd := exec.Command(binary, "dev", "--demo", sample(t))
	cmd.Env = []string{"TMPDIR=" + temp}
	out, err := cmd.CombinedOutput()
	if err != nil || !bytes.Contains(out, []byte("3 ranges became 4")) || !bytes.Contains(out, []byte("All checks held")) {
		t.Fatalf("%v:\n%s", err, out)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("it left %v behind", left)
	}
}
