package dump

import (
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
)

// WriteFile stores what write writes, in gzip if path ends in ".gz". The file is for
// its owner alone, and replaces an older one only once it is complete and durable.
// A pipe or a device is written in place.
func WriteFile(path string, write func(io.Writer) error) error {
	if strings.HasSuffix(path, ".gz") {
		write = compressed(write)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return cmp.Or(write(f), f.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return replace(path, write)
}

func replace(path string, write func(io.Writer) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".partial-*")
	if err != nil {
		return fmt.Errorf("create %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	if err = write(f); err == nil {
		err = f.Sync()
	}
	if err = cmp.Or(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}

func compressed(write func(io.Writer) error) func(io.Writer) error {
	return func(out io.Writer) error {
		zipper, _ := gzip.NewWriterLevel(out, gzip.BestSpeed) // the level is valid
		if err := write(zipper); err != nil {
			return err
		}
		return writeError(zipper.Close())
	}
}
