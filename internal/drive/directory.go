package drive

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/drive/engine/pebbledb"
)

// The contents of a drive's directory. The two folders hold secrets.
const (
	labelFile = "drive.json"
	lockFile  = "drive.lock"
	dataDir   = "data"
	valuesDir = "values"
	tlsDir    = "tls"

	tempSuffix   = ".tmp"
	privateMode  = 0o700
	maxSmallFile = 1 << 20
)

const (
	// directoryFormat covers the layout and all that is stored in it.
	directoryFormat = 1
	pebbleEngine    = "pebble"
)

// label says whose a directory is.
type label struct {
	Format int    `json:"format"`
	Engine string `json:"engine"`
	WWN    string `json:"wwn"`
	// Ready is set once the engine exists. From then on a missing engine is
	// lost data, and must not come back empty under the same name.
	Ready bool `json:"ready"`
}

// directory is a drive's locked directory.
type directory struct {
	fs    vfs.FS
	path  string
	lock  io.Closer
	label label
}

// openDirectory locks the directory at path, first making it a drive's if it
// is new or empty. It leaves any other directory untouched.
func openDirectory(files vfs.FS, path string) (*directory, error) {
	d := &directory{fs: files, path: path}
	if err := d.makeDir(path); err != nil {
		return nil, err
	}
	if err := d.checkOwner(); err != nil {
		return nil, err
	}
	var err error
	if d.lock, err = files.Lock(d.join(lockFile)); err != nil {
		if pathErr := (*fs.PathError)(nil); errors.As(err, &pathErr) {
			return nil, err // the file could not even be opened
		}
		return nil, fmt.Errorf("it is locked by another running drive: %w", err)
	}
	if err := d.loadLabel(); err != nil {
		return nil, errors.Join(err, d.lock.Close())
	}
	return d, nil
}

func (d *directory) join(names ...string) string {
	return d.fs.PathJoin(append([]string{d.path}, names...)...)
}

func (d *directory) checkOwner() error {
	names, err := d.fs.List(d.path)
	if err != nil || slices.Contains(names, labelFile) {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		harmless := name == lockFile || name == labelFile+tempSuffix || name == "lost+found" || strings.HasPrefix(name, ".")
		if !harmless {
			return fmt.Errorf("it holds something other than a drive (found %q but no %s); use an empty directory", name, labelFile)
		}
	}
	return nil
}

func (d *directory) loadLabel() error {
	data, err := d.readFile(d.join(labelFile))
	if errors.Is(err, fs.ErrNotExist) {
		d.label = label{Format: directoryFormat, Engine: pebbleEngine, WWN: newWWN()}
		return d.saveLabel()
	}
	if err != nil {
		return err
	}
	err = json.Unmarshal(data, &d.label)
	switch l := d.label; {
	case l.Format > directoryFormat:
		return fmt.Errorf("it has the newer format %d, and this build reads format %d; upgrade kkv", l.Format, directoryFormat)
	case err != nil:
		return fmt.Errorf("%s is damaged: %w", labelFile, err)
	case l.Format < 1 || l.WWN == "":
		return fmt.Errorf("%s is damaged: it lacks the format or the world wide name", labelFile)
	case l.Engine != pebbleEngine:
		return fmt.Errorf("it uses the unknown engine %q", l.Engine)
	}
	return nil
}

func newWWN() string {
	var id [16]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

func (d *directory) saveLabel() error {
	data, err := json.Marshal(d.label)
	if err != nil {
		return err
	}
	return d.writeFile(d.join(labelFile), append(data, '\n'))
}

func (d *directory) openEngine(cfg Config) (engine.Engine, error) {
	path := d.join(dataDir)
	if !d.label.Ready {
		if err := d.makeDir(path); err != nil {
			return nil, err
		}
	} else if _, err := d.fs.Stat(path); err != nil {
		return nil, fmt.Errorf("its data is missing; empty the directory to start a new drive: %w", err)
	}
	db, err := pebbledb.Open(pebbledb.Options{Dir: path, Create: !d.label.Ready, Memory: cfg.Memory / 5 * engineFifths, FS: d.fs, Logger: cfg.Logger})
	if err != nil {
		return nil, err
	}
	if !d.label.Ready {
		d.label.Ready = true
		if err := d.saveLabel(); err != nil {
			return nil, errors.Join(err, db.Close())
		}
	}
	return db, nil
}

func (d *directory) openFiles() (*blob.Dir, error) {
	path := d.join(valuesDir)
	return blob.Open(d.fs, path), d.makeDir(path)
}

// makeDir durably makes a private directory and any missing parents.
func (d *directory) makeDir(path string) error {
	if _, err := d.fs.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := d.fs.PathDir(path)
	if parent != path {
		if err := d.makeDir(parent); err != nil {
			return err
		}
	}
	if err := d.fs.MkdirAll(path, privateMode); err != nil {
		return err
	}
	return d.syncDir(parent)
}

func (d *directory) syncDir(path string) error {
	dir, err := d.fs.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (d *directory) readFile(path string) ([]byte, error) {
	f, err := d.fs.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxSmallFile))
}

// writeFile replaces a file durably and atomically.
func (d *directory) writeFile(path string, data []byte) error {
	f, err := d.fs.Create(path+tempSuffix, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = f.Write(slices.Clone(data)) // a vfs.File may scribble on its argument
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := d.fs.Rename(path+tempSuffix, path); err != nil {
		return err
	}
	return d.syncDir(d.fs.PathDir(path))
}
