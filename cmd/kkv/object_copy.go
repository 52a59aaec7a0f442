package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"mime"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/object"
)

// copier is one run of cp or mv.
type copier struct {
	*objectSession
	recursive, ifAbsent bool
	contentType         string
}

func (c *copier) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&c.recursive, "recursive", "r", false, "take all that is under SOURCE, and put it under TARGET")
	cmd.Flags().BoolVar(&c.ifAbsent, "if-absent", false, "exit 4 rather than replace an object")
}

func (c *copier) condition() object.Condition {
	if c.ifAbsent {
		return object.IfAbsent()
	}
	return nil
}

func newObjectCopyCommand() *cobra.Command {
	var c copier
	cmd := objectCommand(&cobra.Command{
		Use:   "cp SOURCE TARGET",
		Short: "Copy files to objects, objects to files, or objects to objects",
		Long: `Copy to or from kkv://BUCKET/NAME. The other side is a path, another object, or - for
standard input or output. A TARGET that ends in a slash, or is a folder, keeps the name.

Each object or file appears whole or not at all. A copy between objects moves no data.
With -r, symbolic links and special files are passed over with a note.`,
		Example: `  kkv object cp talk.mp4 kkv://media/
  kkv object cp -r kkv://photos/2026 ./2026
  tar -c ~ | kkv object cp - kkv://backups/home.tar`,
		Args: arguments(2, 2),
	}, func(ctx context.Context, s *objectSession, args []string) error {
		c.objectSession = s
		from, fromBucket := parseObjectPath(args[0])
		to, toBucket := parseObjectPath(args[1])
		switch {
		case fromBucket && toBucket:
			return c.within(ctx, "Copied", from, to, (*object.Bucket).Copy)
		case !fromBucket && !toBucket:
			return usageError("SOURCE or TARGET must start with %s", objectScheme)
		case c.recursive && (args[0] == "-" || args[1] == "-"):
			return usageError("--recursive does not go with standard input or output")
		case toBucket:
			return c.upload(ctx, args[0], to)
		case c.ifAbsent:
			return usageError("--if-absent needs a TARGET in a bucket")
		case args[1] == "-":
			return s.cat(ctx, from, 0, math.MaxInt64)
		}
		return c.download(ctx, from, args[1])
	})
	c.addFlags(cmd)
	cmd.Flags().StringVar(&c.contentType, "content-type", "", "media `type` of the new objects (default: by the name's extension, or the source's)")
	return cmd
}

func (c *copier) upload(ctx context.Context, source string, to objectPath) error {
	if source == "-" && isFolder(to.name) {
		return usageError("standard input needs a TARGET with a name")
	}
	if source != "-" {
		switch stat, err := os.Stat(source); {
		case err != nil:
			return err
		case stat.IsDir() && !c.recursive:
			return usageError("%s is a folder; pass --recursive", source)
		default:
			c.recursive = stat.IsDir()
		}
	}
	bucket, err := c.bucket(ctx, to.bucket)
	if err != nil {
		return err
	}
	return c.runBatch(ctx, "Copied", func(b *batch) error {
		switch {
		case source == "-":
			return b.start(func() error { return c.put(ctx, b, bucket, to.name, c.cmd.InOrStdin()) })
		case c.recursive:
			return c.uploadFolder(ctx, b, bucket, source, asFolder(to.name))
		case isFolder(to.name):
			to.name += filepath.Base(source)
		}
		return b.start(func() error { return c.putFile(ctx, b, bucket, to.name, source) })
	})
}

func (c *copier) uploadFolder(ctx context.Context, b *batch, bucket *object.Bucket, folder, prefix string) error {
	// The separator makes the walk follow a folder that is itself a link.
	return filepath.WalkDir(folder+string(filepath.Separator), func(file string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if !entry.Type().IsRegular() {
			c.notef("passed over %s, which is not a regular file", file)
			return nil
		}
		name, err := filepath.Rel(folder, file)
		if err != nil {
			return err
		}
		return b.start(func() error { return c.putFile(ctx, b, bucket, prefix+filepath.ToSlash(name), file) })
	})
}

func (c *copier) putFile(ctx context.Context, b *batch, bucket *object.Bucket, name, source string) error {
	file, err := os.Open(source)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read
	if stat, err := file.Stat(); err == nil && !c.recursive {
		b.total.Store(stat.Size())
	}
	return c.put(ctx, b, bucket, name, file)
}

func (c *copier) put(ctx context.Context, b *batch, bucket *object.Bucket, name string, r io.Reader) error {
	o := object.PutOptions{If: c.condition(), MD5: true, Attributes: object.Attributes{ContentType: c.contentType}}
	if c.contentType == "" {
		o.Attributes.ContentType = mime.TypeByExtension(path.Ext(name))
	}
	// A pipe that has gone quiet must not keep an interrupt from ending the command.
	data, feed := io.Pipe()
	defer func() { _ = data.Close() }() // it never fails
	defer context.AfterFunc(ctx, func() { feed.CloseWithError(ctx.Err()) })()
	go func() {
		_, err := io.Copy(io.MultiWriter(feed, b), r)
		feed.CloseWithError(errors.Join(err, ctx.Err()))
	}()
	if _, err := bucket.Put(ctx, name, data, o); err != nil {
		return fmt.Errorf("%s: %w", objectPath{bucket.Info().Name, name}, err)
	}
	return nil
}

func (c *copier) download(ctx context.Context, from objectPath, target string) error {
	if !c.recursive && isFolder(from.name) {
		return usageError("%s is a folder; pass --recursive", from)
	}
	bucket, err := c.bucket(ctx, from.bucket)
	if err != nil {
		return err
	}
	return c.runBatch(ctx, "Copied", func(b *batch) error {
		if !c.recursive {
			return b.start(func() error { return c.getOne(ctx, b, bucket, from.name, target) })
		}
		return selectObjects(ctx, bucket, from, true, func(info object.Info) error {
			return b.start(func() error { return c.get(ctx, b, bucket, info.Name, target, info.Name[len(asFolder(from.name)):]) })
		})
	})
}

func (c *copier) getOne(ctx context.Context, b *batch, bucket *object.Bucket, name, target string) error {
	stat, err := os.Stat(target)
	if (err == nil && stat.IsDir()) || strings.HasSuffix(target, string(filepath.Separator)) {
		return c.get(ctx, b, bucket, name, target, path.Base(name))
	}
	if err == nil && !stat.Mode().IsRegular() {
		return usageError("%s is not a regular file; use `kkv object cat`", target)
	}
	return c.get(ctx, b, bucket, name, filepath.Dir(target), filepath.Base(target))
}

// get writes an object to the path file in folder. Whoever named the object cannot make
// it land outside the folder, or on another object's file.
func (c *copier) get(ctx context.Context, b *batch, bucket *object.Bucket, name, folder, file string) error {
	if clean := strings.TrimSuffix(file, "/"); file != "" && (!filepath.IsLocal(clean) || path.Clean(clean) != clean || clean == ".") {
		return fmt.Errorf("the name %q is no path inside %s; copy that object by itself, to a file that you name", name, folder)
	}
	r, err := bucket.Open(ctx, name)
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }() // it never fails
	if !c.recursive {
		b.total.Store(r.Info().Size)
	}
	if err = os.MkdirAll(folder, 0o777); err != nil {
		return err
	}
	root, err := os.OpenRoot(folder)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }() // it holds no data
	if isFolder(file) && r.Info().Size > 0 {
		return fmt.Errorf("%q has data but is named as a folder; read it with `kkv object cat`", name)
	}
	if err = root.MkdirAll(path.Dir(file), 0o777); err != nil || isFolder(file) {
		return err
	}
	return replaceFile(root, file, r, b)
}

// replaceFile makes file appear whole, or leaves it as it was.
func replaceFile(root *os.Root, file string, data io.WriterTo, progress io.Writer) error {
	mode := fs.FileMode(0o666)
	if old, err := root.Stat(file); err == nil {
		mode = old.Mode().Perm()
	}
	partial := path.Join(path.Dir(file), ".kkv-"+rand.Text())
	out, err := root.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if _, err = data.WriteTo(io.MultiWriter(out, progress)); err == nil {
		err = out.Sync()
	}
	if err = errors.Join(err, out.Close()); err == nil {
		err = root.Rename(partial, file)
	}
	if err != nil {
		_ = root.Remove(partial) // the first error says more
	}
	return err
}
