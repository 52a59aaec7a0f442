package surface

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

const module = "github.com/kinetickv/kinetickv/"

// listed is a part of what "go list -json" prints.
type listed struct {
	ImportPath, Name, Dir, Export string
	GoFiles                       []string
}

// listing has the module's packages and their dependencies. Their types come from the
// compiler's export data, which a build has left in the cache.
var listing = sync.OnceValues(func() (map[string]listed, error) {
	var stderr bytes.Buffer
	cmd := exec.Command("go", "list", "-buildvcs=false", "-export", "-deps", "-json=ImportPath,Name,Dir,Export,GoFiles", "./...")
	cmd.Dir, cmd.Stderr = "../..", &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w: %s", err, &stderr)
	}
	packages := map[string]listed{}
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var p listed
		if err := decoder.Decode(&p); err != nil {
			return nil, err
		}
		packages[p.ImportPath] = p
		if strings.HasPrefix(p.ImportPath, module) {
			_, _ = os.ReadDir(p.Dir) // so that "go test" does not reuse a result from before an edit
		}
	}
	return packages, nil
})

// tree loads the module's packages. Paths are relative to the module.
type tree struct {
	t         *testing.T
	packages  map[string]listed
	positions *token.FileSet
	importer  types.Importer
}

func newTree(t *testing.T) *tree {
	packages, err := listing()
	if err != nil {
		t.Fatal(err)
	}
	positions := token.NewFileSet()
	return &tree{t, packages, positions, importer.ForCompiler(positions, "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(packages[path].Export)
	})}
}

func (r *tree) exports(path string) *types.Package {
	p, err := r.importer.Import(module + path)
	if err != nil {
		r.t.Fatal(err)
	}
	return p
}

func (r *tree) syntax(path string) (files []*ast.File) {
	p := r.packages[module+path]
	for _, name := range p.GoFiles {
		file, err := parser.ParseFile(r.positions, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			r.t.Fatal(err)
		}
		files = append(files, file)
	}
	return files
}

// typed returns a package's source, with the type of each expression.
func (r *tree) typed(path string) ([]*ast.File, *types.Info) {
	files, info := r.syntax(path), &types.Info{Types: map[ast.Expr]types.TypeAndValue{}}
	if _, err := (&types.Config{Importer: r.importer}).Check(module+path, r.positions, files, info); err != nil {
		r.t.Fatal(err)
	}
	return files, info
}
