//go:build system && linux

package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// maxModuleZip is far below Go's own limit: every user of the client downloads it.
const maxModuleZip = 8 << 20

// demoFrom runs the demo in an empty folder.
func demoFrom(t *testing.T, kkv string) {
	if out := output(t, t.TempDir(), kkv, "dev", "--demo"); !strings.Contains(out, "All checks held") {
		t.Errorf("the demo printed\n%s", out)
	}
}

func TestInstallFromRelease(t *testing.T) {
	needTools(t, "dpkg-deb", "tar")
	dist, unpacked := makeDist(t)
	name := "kkv_1.2.0-rc1_linux_" + runtime.GOARCH
	output(t, dist, "tar", "-xzf", name+".tar.gz")
	t.Run("archive", func(t *testing.T) { demoFrom(t, filepath.Join(dist, name, "kkv")) })
	t.Run("deb", func(t *testing.T) { demoFrom(t, filepath.Join(unpacked, "usr/bin/kkv")) })
}

// This runs the end of the getting-started page on a clone of what is committed. Go's caches
// are the user's; git's configuration and the installed binary are temporary.
func TestInstallWithGo(t *testing.T) {
	needTools(t, "git")
	_, page, _ := strings.Cut(readPage(t, "docs/getting-started.md"), fromGo)
	scripts := codeBlocks(t, page, "sh")
	clone, home, module := t.TempDir(), t.TempDir(), t.TempDir()
	output(t, "..", "git", "clone", "--quiet", ".", clone)
	output(t, clone, "git", "checkout", "--quiet", "-B", "main")
	// Git may use only files, so a mistake in the page cannot fetch from the real address.
	environment := append(userEnvironment(), "GIT_CONFIG_GLOBAL="+filepath.Join(home, "gitconfig"), "GIT_ALLOW_PROTOCOL=file", "GOBIN="+home)
	shell := func(dir, script string) string {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
		cmd.Dir, cmd.Env, cmd.Stderr = dir, environment, t.Output()
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		return string(out)
	}

	// The later commands run in the same shell as far as a reader is concerned.
	environment = append(environment, strings.Split(strings.TrimSpace(shell(clone, scripts[0]+`printf 'clone=%s\nGOPRIVATE=%s' "$clone" "$GOPRIVATE"`)), "\n")...)
	kkv := filepath.Join(home, "kkv")
	demoFrom(t, kkv)

	startDev(t, clone, "'"+kkv+"' dev")
	sure(t, os.WriteFile(filepath.Join(module, "main.go"), []byte(codeBlocks(t, page, "go")[0]), 0o644))
	if got := shell(module, scripts[1]); got != "hello from Go\n" {
		t.Errorf("the program printed %q", got)
	}

	// Go made this zip, and would have refused a forbidden file name.
	var download struct{ Zip string }
	sure(t, json.Unmarshal([]byte(shell(module, "go mod download -json github.com/kinetickv/kinetickv")), &download))
	info, err := os.Stat(download.Zip)
	sure(t, err)
	if t.Logf("the module's zip has %d bytes", info.Size()); info.Size() > maxModuleZip {
		t.Errorf("that is over %d", maxModuleZip)
	}
}
