//go:build system && linux

package integration

import (
	"bytes"
	"debug/elf"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// output runs a command that must succeed, in dir.
func output(t *testing.T, dir string, argv ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s%s", argv, err, out, &stderr)
	}
	return string(out)
}

func needTools(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil && os.Getenv("CI") != "" {
			t.Fatal(err)
		} else if err != nil {
			t.Skip(err)
		}
	}
}

// makeDist builds a release for this machine alone. It returns its folder, and one
// with the files of its .deb. Trimming paths would compile every package again.
func makeDist(t *testing.T) (dist, unpacked string) {
	t.Helper()
	dist, unpacked = t.TempDir(), t.TempDir()
	output(t, "..", "make", "dist", "PLATFORMS=linux/"+runtime.GOARCH, "VERSION=v1.2.0-rc1", "DIST="+dist, "DISTFLAGS=")
	output(t, dist, "dpkg-deb", "--extract", "kkv_1.2.0-rc1_"+runtime.GOARCH+".deb", unpacked)
	return dist, unpacked
}

func checkDist(t *testing.T, dist, unpacked string) {
	if got := output(t, dist, "sha256sum", "--check", "SHA256SUMS"); strings.Count(got, "OK") != 2 {
		t.Errorf("the checksums cover\n%s", got)
	}
	if got := output(t, dist, "dpkg-deb", "--field", "kkv_1.2.0-rc1_"+runtime.GOARCH+".deb", "Version"); got != "1.2.0~rc1\n" {
		t.Errorf("the package has version %q", got)
	}
	for _, pattern := range []string{
		"usr/share/kkv/*.y*ml", "usr/share/kkv/*.json", "usr/share/doc/kkv/docs/operations.md",
		"usr/share/bash-completion/completions/kkv", "usr/share/zsh/vendor-completions/_kkv", "usr/share/fish/vendor_completions.d/kkv.fish",
	} {
		if found, _ := filepath.Glob(filepath.Join(unpacked, pattern)); len(found) == 0 {
			t.Errorf("the package lacks %s", pattern)
		}
	}
	kkv, name := filepath.Join(unpacked, "usr/bin/kkv"), "kkv_1.2.0-rc1_linux_"+runtime.GOARCH
	output(t, dist, "sh", "-c", `tar -xzOf "$1.tar.gz" "$1/kkv" | cmp - "$2"`, "sh", name, kkv)
	if got := output(t, dist, kkv, "--version"); got != "kkv v1.2.0-rc1\n" {
		t.Errorf("the binary says %q", got)
	}
	binary, err := elf.Open(kkv)
	if err != nil {
		t.Fatal(err)
	}
	defer binary.Close()
	if libraries, err := binary.ImportedLibraries(); err != nil || len(libraries) > 0 {
		t.Errorf("the binary needs %q: %v", libraries, err)
	}
}

// listedPackage is a part of what "go list -json" prints.
type listedPackage struct {
	ImportPath, Dir string
	GoFiles         []string
	ImportMap       map[string]string
	Module          struct{ Main bool }
}

type importerFunc func(path string) (*types.Package, error)

func (f importerFunc) Import(path string) (*types.Package, error) { return f(path) }

// TestSystemCompilesForMacOS checks types only, and of other modules only their
// declarations. That takes seconds, where a cross-compile takes minutes.
func TestSystemCompilesForMacOS(t *testing.T) {
	list := output(t, "..", "env", "GOOS=darwin", "GOARCH=arm64", "CGO_ENABLED=0",
		"go", "list", "-deps", "-json=ImportPath,Dir,GoFiles,ImportMap,Module", "./cmd/kkv")
	positions, checked := token.NewFileSet(), map[string]*types.Package{}
	for decoder := json.NewDecoder(strings.NewReader(list)); decoder.More(); {
		var p listedPackage
		if err := decoder.Decode(&p); err != nil {
			t.Fatal(err)
		}
		pkg, err := p.check(positions, checked)
		if err != nil {
			t.Fatal(err)
		}
		checked[p.ImportPath] = pkg
	}
	if checked["github.com/kinetickv/kinetickv/cmd/kkv"] == nil {
		t.Errorf("the binary is not among the %d packages", len(checked))
	}
}

func (p listedPackage) check(positions *token.FileSet, checked map[string]*types.Package) (*types.Package, error) {
	if p.ImportPath == "unsafe" {
		return types.Unsafe, nil
	}
	var files []*ast.File
	for _, name := range p.GoFiles {
		file, err := parser.ParseFile(positions, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	config := types.Config{IgnoreFuncBodies: !p.Module.Main, Importer: importerFunc(func(path string) (*types.Package, error) {
		if vendored, ok := p.ImportMap[path]; ok {
			path = vendored
		}
		if checked[path] == nil {
			return nil, fmt.Errorf("%s is not listed before %s", path, p.ImportPath)
		}
		return checked[path], nil
	})}
	return config.Check(p.ImportPath, positions, files, nil)
}
