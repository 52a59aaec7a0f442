// Package blob keeps large values in a file each, so that they reach the disk once.
// An LSM tree would write them to its log, then to a table, and again at each compaction.
//
// A file holds just the value, and is named by a number. Which numbers are in use
// is for the caller to record.
package blob

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"
)

const (
	// A folder holds the files whose numbers differ only in their last folderBits.
	folderBits = 12
	// maxWriters bounds the files that are written at once.
	maxWriters = 8
)

// ID numbers a file.
type ID uint64

// Dir is the files of one drive. Write is called by one goroutine at a time.
type Dir struct {
	fs   vfs.FS
	path string
	made string // the last folder known to be durable
}

// Open uses a directory that exists.
func Open(files vfs.FS, path string) *Dir { return &Dir{fs: files, path: path} }

func (d *Dir) folder(id ID) string {
	return d.fs.PathJoin(d.path, strconv.FormatUint(uint64(id>>folderBits), 16))
}

func (d *Dir) file(id ID) string {
	return d.fs.PathJoin(d.folder(id), strconv.FormatUint(uint64(id), 16))
}

// Write durably stores the values under the numbers from first up.
func (d *Dir) Write(first ID, values [][]byte) error {
	var (
		writing errgroup.Group
		folders []string
		err     error
	)
	writing.SetLimit(maxWriters)
	for i := 0; i < len(values) && err == nil; i++ {
		id := first + ID(i)
		if folder := d.folder(id); len(folders) == 0 || folders[len(folders)-1] != folder {
			folders, err = append(folders, folder), d.makeFolder(folder)
		}
		writing.Go(func() error { return d.writeFile(d.file(id), values[i]) })
	}
	if err = errors.Join(err, writing.Wait()); err != nil {
		return err
	}
	for _, folder := range folders {
		err = errors.Join(err, d.syncDir(folder))
	}
	return err
}

func (d *Dir) makeFolder(folder string) (err error) {
	if folder == d.made {
		return nil
	}
	if err = d.fs.MkdirAll(folder, 0o700); err == nil {
		err = d.syncDir(d.path)
	}
	if err == nil {
		d.made = folder
	}
	return err
}

func (d *Dir) writeFile(path string, value []byte) error {
	f, err := d.fs.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if _, err = f.Write(value); err == nil {
		err = f.SyncData()
	}
	dropCache(f)
	return errors.Join(err, f.Close())
}

func (d *Dir) syncDir(path string) error {
	f, err := d.fs.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Read returns a file's first size bytes. If there is no file, the error is fs.ErrNotExist.
func (d *Dir) Read(id ID, size int) ([]byte, error) {
	f, err := d.fs.Open(d.file(id))
	if err != nil {
		return nil, err
	}
	value := make([]byte, size)
	_, err = io.ReadFull(f, value)
	return value, errors.Join(err, f.Close())
}

// Remove durably removes the files that exist, and the folders that this empties,
// except those that numbers from next up will need.
func (d *Dir) Remove(ids []ID, next ID) (err error) {
	folders := map[string]bool{} // whether it is finished with
	for _, id := range ids {
		err = errors.Join(err, unlessGone(d.fs.Remove(d.file(id))))
		folders[d.folder(id)] = id>>folderBits < next>>folderBits
	}
	for folder, finished := range folders {
		if err = errors.Join(err, unlessGone(d.syncDir(folder))); finished {
			_ = d.fs.Remove(folder) // fails unless it is empty
		}
	}
	return err
}

// Keep removes every file outside [first, next). It lists only the folders at the edges.
func (d *Dir) Keep(first, next ID) error {
	folders, err := d.numbers(d.path)
	for _, folder := range folders {
		if folder > first>>folderBits && folder < next>>folderBits {
			continue
		}
		ids, listing := d.numbers(d.folder(folder << folderBits))
		var strays []ID
		for _, id := range ids {
			if id < first || id >= next {
				strays = append(strays, id)
			}
		}
		err = errors.Join(err, unlessGone(listing), d.Remove(strays, next))
	}
	return err
}

func (d *Dir) numbers(path string) (numbers []ID, err error) {
	names, err := d.fs.List(path)
	if err != nil {
		return nil, fmt.Errorf("list large values: %w", err)
	}
	for _, name := range names {
		if n, err := strconv.ParseUint(name, 16, 64); err == nil {
			numbers = append(numbers, ID(n))
		}
	}
	return numbers, nil
}

func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
