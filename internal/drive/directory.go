package drive

import (
	"cmp"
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

// directoryFormat covers the layout and all that is stored in it.
const directoryFormat = 1

// label says whose a directory is.
type label struct {
	Format int    `json:"format"`
	Engine string `json:"engine"`
	WWN    string `json:"wwn"`
	// Ready is set once the engine exists. From then on a missing engine is
	// lost data, and must not come back empty under the same name.
	Ready bool       `json:"ready"`
	Redis redisLabel `json:"redis,omitzero"`
}

// directory is a drive's locked directory.
type directory struct {
	fs    vfs.FS
	path  string
	lock  io.Closer
	label label
}

// openDirectory locks the directory at path, first making it a drive's if it
// is new or empty. It leaves any other directory untouched, and one of another engine.
func openDirectory(files vfs.FS, path string, s Storage) (*directory, error) {
	d := &directory{fs: files, path: path}
	if err := d.makeDir(path); err != nil {
		return nil, err
	}
	if err := d.checkOwner(); err != nil {
		return nil, err
	}
	_, err := d.readLabel(s) // taking the lock writes to its file
	if err != nil {
		return nil, err
	}
	if d.lock, err = files.Lock(d.join(lockFile)); err != nil {
		if pathErr := (*fs.PathError)(nil); errors.As(err, &pathErr) {
			return nil, err // the file could not even be opened
		}
		return nil, fmt.Errorf("it is locked by another running drive: %w", err)
	}
	if err := d.loadLabel(s); err != nil {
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

// readLabel returns the zero label if there is none.
func (d *directory) readLabel(s Storage) (l label, err error) {
	data, err := d.readFile(d.join(labelFile))
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	}
	if err != nil {
		return l, err
	}
	switch err := json.Unmarshal(data, &l); {
	case l.Format > directoryFormat:
		return l, fmt.Errorf("it has the newer format %d, and this build reads format %d; upgrade kkv", l.Format, directoryFormat)
	case err != nil:
		return l, fmt.Errorf("%s is damaged: %w", labelFile, err)
	case l.Format < 1 || l.WWN == "":
		return l, fmt.Errorf("%s is damaged: it lacks the format or the world wide name", labelFile)
	case s.Own == nil && !slices.Contains(Engines, l.Engine):
		return l, fmt.Errorf("it uses the unknown engine %q", l.Engine)
	case l.Ready && s.Engine != "" && s.Engine != l.Engine:
		return l, fmt.Errorf("it uses the engine %q, not %q; to change engines, drain the drive and start one in an empty directory", l.Engine, s.Engine)
	}
	return l, nil
}

// loadLabel lets a directory whose first start failed take another engine.
func (d *directory) loadLabel(s Storage) (err error) {
	if d.label, err = d.readLabel(s); err != nil || d.label.Ready {
		return err
	}
	l := &d.label
	l.Format, l.Engine, l.WWN = directoryFormat, cmp.Or(s.Engine, l.Engine, PebbleEngine), cmp.Or(l.WWN, newWWN())
	return d.saveLabel()
}

func (d *directory) markReady() error {
	if d.label.Ready {
		return nil
	}
	d.label.Ready = true
	return d.saveLabel()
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
