// Package surface holds what users may rely on against a recorded baseline: the Go API,
// flags, the keys of files, JSON fields, msgpack methods and HTTP routes. Each is a sorted
// list in baseline/, with one promise a line, so that a break is a line that is gone.
package surface

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// mode is read before any TestMain can clear the environment.
var mode = os.Getenv("KKV_TEST_BASELINE")

// Recording reports whether "make baseline" is running, and whether it may replace
// what was recorded before.
func Recording() (recording, replace bool) { return mode != "", mode == "replace" }

// Check fails t unless lines are those of the named baseline. While recording, it adds
// the new ones instead.
func Check(t *testing.T, name string, lines []string) {
	t.Helper()
	_, source, _, _ := runtime.Caller(0)
	path := filepath.Join(filepath.Dir(source), "baseline", name+".txt")
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	lines = slices.Compact(slices.Sorted(slices.Values(lines)))
	gone, added := without(recorded, lines), without(lines, recorded)
	switch recording, replace := Recording(); {
	case len(lines) == 0:
		t.Errorf("found nothing to compare with %s", path)
	case len(gone) > 0 && !replace:
		t.Errorf("this breaks users, who rely on these lines of %s:\n%s", path, strings.Join(gone, "\n"))
	case recording:
		if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	case len(added) > 0:
		t.Errorf("these are new; if they can be kept for good, run \"make baseline\":\n%s", strings.Join(added, "\n"))
	}
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}
