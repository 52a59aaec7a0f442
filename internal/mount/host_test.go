package mount

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestHostSaysWhatIsMissing(t *testing.T) {
	dir := t.TempDir()
	file := func(name, text string) string {
		path := filepath.Join(dir, name)
		must(t, os.WriteFile(path, []byte(text), 0o700))
		return path
	}
	absent, helper := filepath.Join(dir, "absent"), file("helper", "")
	sound := host{system: "linux", device: file("device", ""), helpers: []string{absent, helper}, config: file("allowing", "user_allow_other\n")}
	if got, err := sound.check(dir, Options{AllowOther: true}); err != nil || got != helper {
		t.Errorf("a sound host gives %q, %v", got, err)
	}
	for want, spoil := range map[string]func(h *host, dir *string){
		"only on Linux":             func(h *host, _ *string) { h.system = "darwin" },
		"install the package fuse3": func(h *host, _ *string) { h.helpers = []string{absent} },
		"modprobe fuse":             func(h *host, _ *string) { h.device = absent },
		"user_allow_other":          func(h *host, _ *string) { h.config = file("default", "#user_allow_other\n") },
		"make it first":             func(_ *host, dir *string) { *dir = absent },
		"is not a folder":           func(_ *host, dir *string) { *dir = helper },
	} {
		h, dir := sound, dir
		spoil(&h, &dir)
		if _, err := h.check(dir, Options{AllowOther: true}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
